"""A simulated Gx PCEF and PCRF. They share only the codec with the proxy, so they can check it."""
