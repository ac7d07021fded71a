"""Several cores on virtual time, joined by a stream and stores in memory."""

from msgspec import msgpack

from proxy.core.cluster.bus import Erase, Fetch, Stored
from proxy.core.cluster.notes import Envelope
from tests.support.rig import BY_APN, Rig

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
            request.done(found if self.store_is_up else None)
            return
        [other] = [other for other in self if other.name == request.instance]
        if not self.store_is_up:
            request.done(False)
        elif isinstance(request, Erase):
            for name in () if other.alive else request.ids:
                other.stored_sessions.pop(name, None)
            request.done(not other.alive)
        else:
            records = other.stored_sessions.values()
            request.found([record for record in records if request.wanted(other.cohort_of(record))])
            request.done(True)
