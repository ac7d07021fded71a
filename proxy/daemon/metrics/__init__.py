"""What is scraped: metrics and health."""
