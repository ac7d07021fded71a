"""The text of /metrics, parsed."""

from prometheus_client.parser import text_string_to_metric_families


class Scrape:
    def __init__(self, text):
        self.text = text
        self.families = list(text_string_to_metric_families(text))
        self.samples = [sample for family in self.families for sample in family.samples]
        series = {(s.name, *sorted(s.labels.items())) for s in self.samples}
        assert len(series) == len(self.samples), "a series stands twice"
        assert len({f.name for f in self.families}) == len(self.families), "a family is split"

    def find(self, name, **labels):
        name = f"dgproxy_{name}"
        return [s for s in self.samples if s.name == name and labels.items() <= s.labels.items()]

    def __call__(self, name, **labels):
        """The value of the one series that has these labels."""
        [sample] = self.find(name, **labels)
        return sample.value

    def by(self, label, name, **labels):
        return {sample.labels[label]: sample.value for sample in self.find(name, **labels)}
