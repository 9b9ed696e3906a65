"""A sample of subjects, the kinds of data that are built from it, and strategies for awkward and moderate ones."""

import attrs
import numpy as np
import pandas as pd
from hypothesis import strategies as st

import cadlag as cl

#: What a subject has besides its rows. ``other`` and ``seen`` are the time and the event of the second of its pair, and
#: its event is known to lie between ``early`` and ``late`` times its time.
_USUAL = {"group": 0, "x": 0.0, "z": 0.0, "place": 0, "w": 1, "other": 1.0, "seen": 1, "early": 0.5, "late": 1.0}


@attrs.frozen(eq=False, repr=False)
class Sample:
    """Rows that end in censoring or in the cause 1 or 2. Times are multiplied by ``unit``, and x and z by ``scale``."""

    rows: pd.DataFrame
    unit: float = 1.0
    scale: float = 1.0
    #: Whether the ids are passed on even if each subject has one row.
    named: bool = False

    @classmethod
    def of(cls, time, event, unit=1.0, scale=1.0, named=False, **columns):
        rows = pd.DataFrame({"time": np.array(time, float), "event": event, "id": range(len(time))} | _USUAL | columns)
        if "entry" not in rows:
            rows["entry"] = rows.groupby("id").time.shift(fill_value=0.0)
        return cls(rows, unit, scale, named)

    def __repr__(self):
        columns = {name: x.tolist() for name, x in self.rows.items() if (x != _USUAL.get(name)).any()}
        options = columns | {"unit": self.unit, "scale": self.scale, "named": self.named}
        return f"Sample.of({', '.join(f'{name}={x}' for name, x in options.items())})"

    def _before(self, marks):
        """For each row, how many earlier rows of its subject are marked."""
        order = self.rows.sort_values("time", kind="stable")
        return (marks[order.index].groupby(order.id).cumsum() - marks)[self.rows.index]

    def _scaled(self, rows):
        times = {name: rows[name] * self.unit for name in ("entry", "time", "other")}
        return rows.assign(**times, x=rows.x * self.scale, z=rows.z * self.scale, fold=rows.id // 2 % 2)

    def _weight(self):
        return {"weight": "w"} if (self.rows.w != 1).any() else {}

    def _history(self, rows, **roles):
        if self.named or rows.id.duplicated().any():
            roles["id"] = "id"
        order = rows.sort_values("time", kind="stable")
        if (order.entry != order.groupby("id").time.shift(fill_value=0.0)).any():
            roles["entry"] = "entry"
        return cl.EventHistory.from_frame(self._scaled(rows), **roles, **self._weight())

    @property
    def _firsts(self):
        return self.rows[self._before(self.rows.event > 0) == 0]

    @property
    def _ends(self):
        rows = self._firsts
        return self._scaled(rows[rows.time == rows.groupby("id").time.transform("max")])

    def survival(self):
        return self._history(self._firsts.assign(event=lambda x: np.sign(x.event)))

    def causes(self):
        return self._history(self._firsts, causes=[1, 2])

    def recurrences(self):
        return self._history(self.rows.assign(event=lambda x: np.sign(x.event)))

    def recurrences_until_death(self):
        return self._history(self.rows[self._before(self.rows.event == 2) == 0], causes=[1, 2])

    def paths(self):
        """Illness and death: the cause 1 takes the well to "ill", and any other event is a death."""
        state = self._before(self.rows.event)
        names, after = np.array(["well", "ill", "dead"]), np.minimum(state + self.rows.event, 2)
        rows = self.rows.assign(source=names[np.minimum(state, 2)], target=names[after])[state < 2]
        return cl.EventHistory.from_transitions(self._scaled(rows), start="entry", stop="time", **self._weight())

    def intervals(self, events=1):
        rows = self._ends.assign(
            left=lambda x: x.time * x.early.where(x.event > 0, 1),
            right=lambda x: (x.time * x.late).where(x.event > 0, np.inf),
            left2=lambda x: x.other * x.early.where(x.seen > 0, 1),
            right2=lambda x: x.other.where(x.seen > 0, np.inf),
        )
        ends = ("left", "right") if events == 1 else (["left", "left2"], ["right", "right2"])
        return cl.IntervalData.from_frame(rows, *ends, **self._weight())

    def rectangles(self):
        return self.intervals(2)

    def panels(self):
        return cl.PanelCounts.from_frame(self._scaled(self.rows), count="event", cumulative=False)

    def pairs(self):
        rows = self._ends.assign(event=lambda x: np.sign(x.event))
        return cl.PairedData.from_frame(rows, ["time", "other"], ["event", "seen"])

    def shuffled(self, rng):
        return attrs.evolve(self, rows=self.rows.iloc[rng.permutation(len(self.rows))].reset_index(drop=True))

    def split(self, rng, at_events):
        """With about half of the rows cut in two, at new times or at other subjects' event times."""
        rows, events = self.rows, np.unique(self.rows.time[self.rows.event > 0])
        cut = rows.entry + rng.uniform(0.1, 0.9, len(rows)) * (rows.time - rows.entry)
        if at_events:
            cut = events[np.minimum(np.searchsorted(events, cut), len(events) - 1)]
        rows = rows.assign(cut=cut)
        # The low ids are cut most often, so that a mean over rows is not one over subjects.
        is_cut = (rows.entry < cut) & (cut < rows.time) & (rng.uniform(size=len(rows)) > rows.id / len(set(rows.id)))
        halves = rows[is_cut].assign(time=lambda x: x.cut, event=0), rows[is_cut].assign(entry=lambda x: x.cut)
        return attrs.evolve(self, rows=pd.concat([rows[~is_cut], *halves], ignore_index=True).drop(columns="cut"))

    def repeated(self):
        """With each subject as many times as its weight."""
        rows = self.rows.loc[self.rows.index.repeat(self.rows.w)]
        ids = 4 * rows.id + rows.groupby(level=0).cumcount()
        return attrs.evolve(self, rows=rows.assign(id=ids, w=1).reset_index(drop=True))


def _one_of(*values):
    return st.sampled_from(values)


@st.composite
def awkward(draw):
    """Up to 24 subjects, whose troubles are drawn one by one and so may come together."""
    size, most_rows = draw(_one_of(6, 1, 2, 3, 4, 8, 12, 24)), draw(_one_of(1, 1, 3))
    lengths = _one_of(*draw(_one_of((1, 2, 3, 0.5), (1,), (0, 1, 2), (0,), (0.1, 0.2, 0.3, 0.7, 1.1, 1.9, 2.3, 3.1))))
    pauses = _one_of(*draw(_one_of((0,), (0,), (0,), (0, 0, 1), (0.5, 1, 4))))
    events = _one_of(*draw(_one_of((1, 0, 2), (1, 0, 2), (1, 1, 2, 2, 0), (1,), (1, 2), (0,), (0, 0, 0, 1))))
    weights = _one_of(*draw(_one_of((1,), (1,), (1,), (1, 0), (1, 0, 3))))
    numbers, rows = _one_of(0.0, 1.0, -1.0, 0.5, 2.0, -0.3), []
    for k in range(size):
        own = {"id": k, "group": (k + draw(_one_of(0, 0, 1))) % 2, "x": draw(numbers), "z": draw(numbers)}
        own |= {"place": draw(_one_of(0, 1, 2)), "w": draw(weights), "other": draw(lengths)}
        own |= {"seen": min(draw(events), 1), "early": draw(_one_of(0.5, 1, 0)), "late": draw(_one_of(1, 2))}
        end = 0
        for number in range(draw(st.integers(1, most_rows))):
            entry = end + draw(pauses)
            end = entry + (draw(lengths) or float(number > 0 or entry > 0))
            rows.append(own | {"entry": float(entry), "time": float(end), "event": draw(events)})
    rows = pd.DataFrame(rows)
    ends, failed = (rows.groupby("id")[name].transform("max") for name in ("time", "event"))
    covariates = {
        "any": rows.x,
        "constant": 1.0,
        "ordered": -ends,
        "separating": 1.0 * (failed > 0),
        "far": rows.x + 1e8,
        "instrumented": rows.x + 20 * rows.group,
    }
    rows["x"] = covariates[draw(_one_of("any", "any", "any", *covariates))]
    if draw(_one_of(False, False, False, True)):
        rows["event"] *= rows.group
    rows[["entry", "time"]] += draw(_one_of(*[0] * 9, 1e9))
    unit, scale = draw(_one_of(1.0, 1.0, 1e-9, 1e9)), draw(_one_of(1.0, 1.0, 1e-8, 1e8))
    return Sample(rows, unit, scale, draw(st.booleans()))


def cohort(seed, size=60, tied=False, late=False, weighted=False, named=True):
    """Subjects with up to three rows. ``group`` moves x, and x and the place move the hazard."""
    rng, k = np.random.default_rng(seed), np.arange(size)
    x, grain = 2 * (k % 2) + rng.normal(size=size), 0.1 if tied else 1e-6
    own = {"id": k, "group": k % 2, "x": x, "z": rng.normal(size=size), "place": k % 5}
    own |= {"w": rng.integers(1, 4, size) if weighted else 1, "seen": 1 * (rng.uniform(size=size) < 0.8)}
    own |= {"early": rng.choice([0, 0.5, 1], size), "late": rng.choice([1, 2], size)}
    pace = np.exp(0.3 * x - 0.5 + np.sin(2 * (k % 5))) * rng.gamma(4, 1 / 4, size)
    waits = np.ceil(rng.exponential(size=(4, size)) / pace / grain)
    pauses = late * np.ceil(rng.uniform(0, 0.3, (3, size)) / grain) * (rng.uniform(size=(3, size)) < 0.3)
    ends, events = (waits[:3] + pauses).cumsum(axis=0), rng.choice([0, 1, 1, 1, 2], (3, size))
    own["other"] = (waits[3] + waits[0]) * grain
    rows = (
        pd.DataFrame(own | {"entry": (end - wait) * grain, "time": end * grain, "event": event})
        for end, wait, event in zip(ends, waits, events, strict=False)
    )
    rows = pd.concat(rows).sort_values(["id", "time"], ignore_index=True)
    return Sample(rows[rows.groupby("id").event.shift(fill_value=1).ne(0).groupby(rows.id).cummin()], named=named)


def moderate():
    seldom = _one_of(False, False, True)
    return st.builds(
        cohort, st.integers(0, 10**6), tied=st.booleans(), late=seldom, weighted=seldom, named=st.booleans()
    )
