"""Several cores on virtual time, joined by a stream and stores in memory."""

from msgspec import msgpack

from proxy.core.cluster.bus import Erase, Fetch, Stored
from proxy.core.cluster.notes import Envelope
from tests.support.faults import connect
from tests.support.messages import command_for, rule
from tests.support.rig import BY_APN, PCRF, Rig

CLUSTER = "proxies.example.net"
INTERNET = f"{CLUSTER};internet"


class Instance(Rig):
    def __init__(self, fleet, name, policy, **settings):
        self.fleet, self.name = fleet, name.encode()
        self.alive = True
        self.hears = True
        self.backlog = None  # a list, while it is behind with the stream
        super().__init__(policy, identity=name, cluster=CLUSTER, **settings)

    def settle(self):
        super().settle()
        self.fleet.settle()

    def _deliver(self, link, data):
        if link is not self.core.cluster.bus.link:
            yield from super()._deliver(link, data)
            return
        link.unsent -= len(data)
        while data:
            end = 4 + int.from_bytes(data[:4])
            if not self.fleet.lost(msgpack.decode(data[4:end], type=Envelope)):
                self.fleet.stream.append(data[4:end])
            data = data[end:]

    def catch_up(self):
        notes, self.backlog = self.backlog or [], None
        for note in notes:
            self.core.cluster.receive(note)
        self.settle()

    def cohort_of(self, record):
        return self.stored_entries[b"cohort:%d" % record[1]]


class Fleet:
    def __init__(self, count=3, policy=BY_APN, **settings):
        self.instances, self.stream = [], []
        self.store_is_up = True
        self.lost = lambda envelope: False  # whether a note is lost on the way
        self._settling = False
        for n in range(count):
            self.instances.append(Instance(self, f"proxy{n}.example.net", policy, **settings))
            self.instances[-1].core.cluster.join(n)
        self.tell_members()
        self.advance(0.1)

    def __iter__(self):
        return iter(self.instances)

    def living(self):
        return [instance for instance in self.instances if instance.alive]

    def tell_members(self):
        alive = frozenset(instance.name for instance in self.living())
        for instance in self.living():
            instance.core.cluster.set_members(alive, frozenset(i.name for i in self) - alive)

    def kill(self, instance):
        instance.alive = False
        self.tell_members()

    def revive(self, instance):
        instance.now = max(other.now for other in self)
        instance.restart()
        instance.core.cluster.join(self.instances.index(instance))
        instance.alive = True
        self.tell_members()

    def advance(self, seconds):
        for _ in range(round(seconds * 10)):
            for instance in self.living():
                instance.advance(0.1)

    def settle(self):
        if self._settling:
            return
        self._settling = True
        while self.stream or any(i.core.cluster.bus.store_requests for i in self.living()):
            notes, self.stream = self.stream, []
            for instance in self.living():
                if instance.backlog is not None:
                    instance.backlog += notes
                for note in notes if instance.hears and instance.backlog is None else ():
                    instance.core.cluster.receive(note)
                store_requests = instance.core.cluster.bus.store_requests
                while store_requests:
                    self._run(instance, store_requests.pop(0))
                instance.settle()
        self._settling = False

    def _run(self, instance, request):
        if isinstance(request, Fetch):
            found = [
                Stored(other.name, record, other.cohort_of(record))
                for other in self
                for name in request.ids
                if other is not instance and (record := other.stored_sessions.get(name))
            ]
            unread = frozenset() if self.store_is_up else instance.core.cluster.bus.others
            request.done([] if unread else found, unread)
            return
        [other] = [other for other in self if other.name == request.instance]
        if not self.store_is_up:
            request.done(False)
        elif isinstance(request, Erase):
            for name in () if other.alive else request.ids:
                other.stored_sessions.pop(name, None)
            request.done(not other.alive)
        else:
            for key, value in other.stored_entries.items():
                if key.startswith(b"peer:"):
                    request.peers[key.removeprefix(b"peer:")] = value
            stored = [
                Stored(other.name, r, other.cohort_of(r)) for r in other.stored_sessions.values()
            ]
            request.found([each for each in stored if request.wanted(each.cohort)])
            request.done(True)


class Scene:
    """Instance n has gateway n, with the sessions `n.0` and `n.1`, and a link to the server."""

    def __init__(self, policy=BY_APN, assign=()):
        self.fleet = Fleet(policy=policy)
        self.rigs = self.fleet.instances
        self.pgws = [rig.connect(f"pgw{n}.example.net") for n, rig in enumerate(self.rigs)]
        self.pcrfs = [rig.connect(PCRF) for rig in self.rigs]
        self.fleet.advance(0.1)
        for n, rig in enumerate(self.rigs):
            for k in 0, 1:
                rig.open(self.pgws[n], self.pcrfs[n], f"{n}.{k}", assign=assign)

    def command(self, *avps, via=0, **options):
        pcrf = self.pcrfs[via]
        avps = avps or [rule("slow")]
        return pcrf.send(pcrf.rar("1.0", *avps, *command_for(INTERNET, **options)))

    def reached(self, *gateways):
        return sorted(m.session for n in gateways or range(3) for m in self.pgws[n].answer_all())

    def copies(self):
        """Of the usual command. An audit is none."""
        return sorted(
            m.session for pgw in self.pgws for m in pgw.answer_all() if b"slow" in bytes(m)
        )

    def fail_over(self, gateway, to, **capabilities):
        if self.pgws[gateway].rig.alive and self.pgws[gateway].link in self.pgws[gateway].rig.wires:
            self.pgws[gateway].drop()
        self.pgws[gateway] = connect(self.rigs[to], f"pgw{gateway}.example.net", **capabilities)
        return self.pgws[gateway]


ALL = ["0.0", "0.1", "1.0", "1.1", "2.0", "2.1"]
