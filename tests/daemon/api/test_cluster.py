"""The API at one of two active instances."""

from tests.daemon.cluster.site import TABLES, Instance, Site
from tests.support import redis
from tests.support.api import Api


class SiteWithApi(Site):
    def start(self, n, folder=None):
        if n:
            return super().start(n, folder)
        self.api, identity = Api(self.folder / "0"), self.names.format(0)
        self.store.vacate(identity)
        instance = Instance(self.folder / "0", TABLES + self.api.table, self.top, identity=identity)
        return self.push(instance.start(wait=False))


def test_every_part_has_begun_when_the_answer_comes(tmp_path):
    with redis.Server(tmp_path / "redis") as store, SiteWithApi(tmp_path, store, 2) as site:
        api = site.api
        for instance in site.instances:
            site.gateway(instance, 3)
        assert (len(api.get("sessions")), len(api.get("sessions?local=true"))) == (6, 3)
        assert len(api.get("sessions?limit=4")) == 4
        assert api.get("groups") == site.instances[0].json("groups")

        added = api.json("POST", "overrides", {"group": "internet", "install": ["a"]}, 202)
        assert len(added["operation"]["parts"]) == 2
        assert [each["id"] for each in site.instances[1].call("overrides")] == [added["id"]]

        begun = api.ask("POST", "groups/internet/terminate", {"rate": 0.001})
        assert (begun.status, begun.json["sessions"], len(begun.json["parts"])) == (202, 6, 2)
        assert api.get(begun.headers["Location"])["state"] == "running"
        for instance, part in begun.json["parts"].items():
            api.json("POST", f"operations/{part}/cancel", {"instance": instance})
            assert api.outcome(f"operations/{part}?instance={instance}")["state"] == "cancelled"
        api.json("POST", "state/forget", {"instance": site.instances[1].identity}, 409)
        api.json("POST", "state/forget", {"instance": "nobody"}, 404)
