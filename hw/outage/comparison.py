"""One story in two homes at the same time: with stock agents, and with the service beside them."""

from concurrent.futures import ThreadPoolExecutor, wait

from hw.outage.events import Recorder
from hw.outage.home import Home

# Seconds by which two runs of one home differ, since polls and advertisements fall where they may.
CHANCE = 5


class Comparison:
    """Failures name the event and the controllers, and show their timelines."""

    def __init__(self, bench, stock_bench, save):
        self._benches = {"defaults": bench, "stock": stock_bench}
        self._save = save
        self._threads = ThreadPoolExecutor(2)
        bench.callback(self._threads.shutdown)  # A simulated radio ends with the thread that started it.
        self._measurements = []
        self.ours = self.stock = None  # The homes.

    def run(self, story, stock_well=True, **layout):
        """Call `story` with each recorder, and return its result in our home. `layout` is for `Home`."""

        def live(setup):
            home = Home(self._benches[setup], setup, well=stock_well or setup != "stock", **layout)
            return home, story(Recorder(home, setup, self._keep))

        ours, stock = self._threads.submit(live, "defaults"), self._threads.submit(live, "stock")
        wait([ours, stock])
        self.ours, result = ours.result()
        self.stock, _ = stock.result()
        return result

    def figures(self, event, setup="defaults"):
        """The measurements, by kind of controller."""
        found = {m.controller: m for m in self._measurements if (m.event, m.setup) == (event, setup)}
        assert found, f"nothing was measured for {event!r}"
        return found

    def assert_within(self, event, seconds, children=True, kinds=None):
        """No device of ours was unreachable for longer. Without `children`, the victim's do not count."""
        late = [
            m
            for kind, m in self.figures(event).items()
            if (not kinds or kind in kinds) and m.unreachable(None if children else m.others) > seconds
        ]
        assert not late, f"{event}: unreachable for more than {seconds} s\n{_timelines(late)}"

    def assert_no_worse(self, event, chance=CHANCE, names=True, kinds=None):
        """For each kind of controller, in seconds unreachable and unnamed, and in addresses changed."""
        worse = []
        for kind in kinds or self.figures(event):
            ours, stock = self.figures(event)[kind], self.figures(event, "stock")[kind]
            if (
                ours.unreachable() > stock.unreachable() + chance
                or (names and ours.unnamed > stock.unnamed + chance)
                or len(ours.renumbered) > len(stock.renumbered)
            ):
                worse += [ours, stock]
        assert not worse, f"{event}: worse than stock\n{_timelines(worse)}"

    def _keep(self, measurement):
        self._measurements.append(measurement)
        self._save(measurement)


def _timelines(measurements):
    lines = []
    for m in measurements:
        lines.append(f"{m.setup}, {m.controller}: {m.unreachable()} s, {len(m.renumbered)} renumbered")
        lines += [f"  {marks} {host}" for host, marks in m.timelines.items()]
    return "\n".join(lines)
