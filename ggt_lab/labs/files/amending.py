"""Amendments: what happened at the bench that the issued rounds do not say. All are journalled, or none."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ggt_lab.base.errors import GgtLabError, counted, listed, refuse
from ggt_lab.base.files import Upload
from ggt_lab.base.shell import operator
from ggt_lab.bench.readouts import pool_key
from ggt_lab.journal import events
from ggt_lab.journal.amended import unread
from ggt_lab.journal.events import Body
from ggt_lab.journal.record import Record
from ggt_lab.journal.replay import applied
from ggt_lab.journal.store import Journal
from ggt_lab.labs.files.late_samples import late_samples
from ggt_lab.labs.files.plate_index import PlateIndex
from ggt_lab.pools.rounds import Round
from ggt_lab.pools.sets import Listed
from ggt_lab.stages.liquid import SLACK, drawn_by


@dataclass(frozen=True)
class Amendment:
    reason: str
    drop: Sequence[str] = ()
    from_round: int | None = None  # the dropped samples were in no pool from this round on, read or not
    pool: str | None = None
    without: Sequence[str] = ()
    with_: Sequence[str] = ()
    spoilt: bool = False
    repipetted: str | None = None  # a plate
    add: Upload | None = None  # a sheet of late samples
    pipetted_to: str | None = None  # the last sample whose transfers of the waiting round are made
    by: str | None = None


def amend(journal: Journal, asked: Amendment) -> list[str]:
    """Returns what was recorded and what follows from it, in words. The same amendment twice is harmless."""
    _check_together(asked)
    with journal.writing() as first:
        if first.setup.lab_kind == "simulated" or not all(isinstance(r.pools, Listed) for r in first.rounds):
            raise GgtLabError("a simulated lab, or a round that is kept as its seed, cannot be amended")
        if not first.rounds:
            raise GgtLabError("no round has been issued yet, so edit the sheet itself, and run the campaign")
        record, told, additions = first, [], []
        for make in (_late, _drop, _pool, _repipetted):
            if body := make(record, asked):
                body |= {"reason": asked.reason.strip(), "by": operator(asked.by)}
                body |= (
                    {"pipetted": _samples(record, [asked.pipetted_to], "--pipetted-to")[0] + 1}
                    if asked.pipetted_to
                    else {}
                )
                additions.append(events.Event("amendment", body))
                record = applied(record, additions[-1], "", "")
                told.append(f"Recorded: {described(record, body)}.")
        for event in additions:
            journal.append(event)
    return [*told, *_consequences(first, record)] if told else ["That is already recorded; nothing changed."]


def _check_together(asked: Amendment) -> None:
    about_a_pool = bool(asked.without or asked.with_ or asked.spoilt)
    rules = [
        (not asked.reason.strip(), "an amendment needs --reason, which goes into the record"),
        (about_a_pool and not asked.pool, "--without, --with and --spoilt are about one pool; name it with --pool"),
        (asked.pool and not about_a_pool, "--pool: say what happened to it, with --without, --with or --spoilt"),
        (
            asked.spoilt and (asked.without or asked.with_),
            "a spoilt pool counts for nothing; leave out --without and --with",
        ),
        (asked.from_round is not None and not asked.drop, "--from-round goes with --drop"),
        (asked.pipetted_to and not (asked.drop or asked.pool), "--pipetted-to goes with --drop or --pool"),
        (
            not (asked.drop or asked.pool or about_a_pool or asked.repipetted or asked.add),
            "say what happened, with --drop, --pool, --repipetted or --add",
        ),
    ]
    refuse([message for broken, message in rules if broken])


def _samples(record: Record, names: Sequence[str], flag: str, remedy: str = "") -> list[int]:
    samples, found = record.setup.samples, []
    for name in dict.fromkeys(names):
        if (sample := samples.find(name.strip())) is None:
            alike = [own for own in samples.ids(range(samples.count)) if own.casefold() == name.strip().casefold()]
            hint = f"did you mean {alike[0]!r}?" if alike else f"use an id of the sheet, such as {samples.id(0)!r}"
            raise GgtLabError(f"{flag}: unknown sample {name!r:.80}; {hint}{remedy}")
        found.append(sample)
    return found


def _late(record: Record, asked: Amendment) -> Body | None:
    if asked.add is None:
        return None
    sha256 = hashlib.sha256(asked.add.content).hexdigest()
    if any(body.get("sha256") == sha256 for body in record.bodies("amendment")):
        return None
    return {
        "add": events.stored_samples(late_samples(record, asked.add)),
        "file": asked.add.base_name,
        "sha256": sha256,
    }


def _drop(record: Record, asked: Amendment) -> Body | None:
    samples, since = _samples(record, asked.drop, "--drop"), asked.from_round
    if since is not None and not 1 <= since <= len(record.rounds):
        raise GgtLabError(f"--from-round is {since}; name a round from 1 to {len(record.rounds)}")
    rounds = [
        round_.number
        for round_, issued in zip(record.rounds, record.issued, strict=True)
        if round_.pools.listed().select(unread(issued) | (round_.number >= (since or np.inf))).uses()[samples].any()
    ]
    if not (set(samples) - set(record.setup.dropped) or (since and rounds)):
        return None
    return {"drop": samples, "from_round": since, "rounds": rounds}


def _find_pool(record: Record, name: str) -> tuple[Round, int]:
    for round_ in record.rounds:
        for pool in range(len(round_.pools)):
            if pool_key(round_.pool_id(pool)) == pool_key(name):
                return round_, pool
    raise GgtLabError(
        f"--pool: unknown pool {name!r:.60}; use the ids in pools.csv, such as {record.rounds[-1].pool_id(0)}"
    )


def _pool(record: Record, asked: Amendment) -> Body | None:
    if not asked.pool:
        return None
    round_, pool = _find_pool(record, asked.pool)
    body: Body = {"rounds": [round_.number], "pools": [pool]}
    if asked.spoilt:
        is_spoilt = round_.number in record.amended and record.amended[round_.number].spoilt[pool]
        return None if is_spoilt else body | {"spoilt": True}
    without = _samples(record, asked.without, "--without")
    added = _samples(record, asked.with_, "--with", ". For a sample from outside the campaign, use --spoilt")
    body |= {"without": without, "with": added}
    held, ids = set(round_.pools.listed()[pool].tolist()), record.setup.samples.ids
    absent, present = [s for s in without if s not in held], [s for s in added if s in held]
    if (absent, present) == (without, added) and any(body.items() <= own.items() for own in record.bodies("amendment")):
        return None
    if absent or present:
        what = f"does not hold {listed(ids(absent))}" if absent else f"already holds {listed(ids(present))}"
        raise GgtLabError(f"--pool: {round_.pool_id(pool)} {what}; check the pool and the sample against pools.csv")
    return body


def _repipetted(record: Record, asked: Amendment) -> Body | None:
    """Only another reason tells a third time from the same command given again."""
    if not asked.repipetted:
        return None
    if not record.layouts:
        raise GgtLabError("--repipetted: only a files lab has plates")
    round_, plate = PlateIndex(record).plate(asked.repipetted, "--repipetted")
    same = {"repipetted": plate, "reason": asked.reason.strip()}
    if any(same.items() <= body.items() for body in record.bodies("amendment")):
        return None
    return {
        "repipetted": plate,
        "rounds": [round_.number],
        "pools": list(record.layouts[round_.number].pools_on(plate)),
    }


def described(record: Record, body: Body) -> str:
    def named(samples: list[int]) -> str:
        return listed(record.setup.samples.ids(samples), 20)

    if "add" in body:
        late = body["add"]
        places = f"in {late['plates'][0]} {late['wells'][0]} to {late['plates'][-1]} {late['wells'][-1]}"
        return f"{counted(late['count'], 'late sample')} from {body['file']} ({listed(late['names'], 3)}), {places}"
    if "drop" in body:
        since = f"from round {body['from_round']} on" if body["from_round"] else "that was still unread"
        return f"{named(body['drop'])} dropped, and in no pool {since}"
    if "repipetted" in body:
        return f"{body['repipetted']} was pipetted again, and drew its liquid again"
    pool = record.rounds[body["rounds"][0] - 1].pool_id(body["pools"][0])
    if "spoilt" in body:
        return f"pool {pool} is spoilt, and its reading does not count"
    parts = [f"{words} {named(body[key])}" for key, words in (("without", "did not get"), ("with", "got")) if body[key]]
    return f"pool {pool} {' and '.join(parts)}"


def _consequences(before: Record, after: Record) -> Iterator[str]:
    setup, volumes = after.setup, after.setup.files_lab and after.setup.files_lab.volumes
    if before.calls:
        yield "The campaign had ended, and is open again."
    if setup.samples.count > before.setup.samples.count:
        yield "Check that the late tubes stand in those places. They are screened in the next round to be planned."
    dropped = setup.dropped[len(before.setup.dropped) :]
    for old, new, issued in zip(before.rounds, after.rounds, after.issued, strict=True):
        sizes = new.pools.sizes()
        shrunk = np.flatnonzero(sizes < old.pools.sizes()).tolist()
        if left := [new.pool_id(at) for at in shrunk if np.isin(dropped, old.pools.listed()[at]).any()]:
            yield f"That takes it out of {listed(left, 12)}. If it did get into one, amend that pool (--pool, --with)."
        if volumes and volumes.min_pool:
            filled = {at: sizes[at] * volumes.transfer_into(len(issued.pools.listed()[at])) for at in shrunk}
            if short := [new.pool_id(at) for at in shrunk if unread(new)[at] and filled[at] < volumes.min_pool - SLACK]:
                yield f"Less than `min_pool` is now in {listed(short)}. If it cannot be tested, say so with --spoilt."
    if volumes:
        spare = setup.volumes() - volumes.dead - sum(drawn_by(r, volumes) for r in after.rounds)
        if len(dry := np.setdiff1d(np.flatnonzero(spare < -SLACK), setup.dropped)):
            yield f"By the stated volumes, that overdraws {listed(setup.samples.ids(dry))}. Look at those tubes."
