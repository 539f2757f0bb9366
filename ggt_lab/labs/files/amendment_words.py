"""An amendment, and what follows from it, in words."""

from collections.abc import Iterator

import numpy as np

from ggt_lab.base.errors import counted, listed
from ggt_lab.context.liquid import SLACK, drawn_by
from ggt_lab.journal.amended import unread
from ggt_lab.journal.events import Body
from ggt_lab.journal.record import Record


def described(record: Record, body: Body) -> str:
    def named(samples: list[int]) -> str:
        return listed(record.setup.samples.ids(samples), 20)

    if "add" in body:
        late = body["add"]
        places = f"in {late['plates'][0]} {late['wells'][0]} to {late['plates'][-1]} {late['wells'][-1]}"
        return f"{counted(late['count'], 'late sample')} from {body['file']} ({listed(late['names'], 3)}), {places}"
    if "drop" in body:
        since = f"from round {body['from_round']} on" if body["from_round"] else "that was still unread"
        return f"{named(body['drop'])} dropped, " + (
            "but in its pools so far" if "in_pools" in body else f"and in no pool {since}"
        )
    if "restore" in body:
        where = f", and is {'back' if body['in_pools'] else 'not'} in the pools that it left" * bool(body["rounds"])
        return f"{named(body['restore'])} can be used after all{where}"
    if "withdrawn" in body:
        return "the rejection of {plate}, from {file}, is withdrawn".format(**body["withdrawn"])
    if "repeat" in body:
        return f"the readings of {body['repeat']} are withdrawn, and its pools are to be made again"
    if "slip" in body:
        what = f"in round {body['rounds'][0]}, {body['slip']}"
        return (
            f"it is not so that {what}"
            if body["undone"]
            else f"{what}, which changes {counted(len(body['pools']), 'pool')}"
        )
    if "pipetted" in body and record.strokes_of(body["rounds"][0]):
        return f"round {body['rounds'][0]} is pipetted up to and including stroke {body['pipetted'] - 1}"
    if "pipetted" in body:
        return f"round {body['rounds'][0]} is pipetted up to and including {named([body['pipetted'] - 1])}"
    if "repipetted" in body:
        return f"{body['repipetted']} was pipetted again, and drew its liquid again"
    pool = record.rounds[body["rounds"][0] - 1].pool_id(body["pools"][0])
    if "spoilt" in body:
        return f"pool {pool} is " + (
            "spoilt, and its reading does not count" if body["spoilt"] else "not spoilt after all"
        )
    parts = [f"{words} {named(body[key])}" for key, words in (("without", "did not get"), ("with", "got")) if body[key]]
    return f"pool {pool} {' and '.join(parts)}"


def consequences(before: Record, after: Record) -> Iterator[str]:
    setup = after.setup
    if before.calls:
        yield "The campaign had ended, and is open again."
    if setup.samples.count > before.setup.samples.count:
        yield "Check that the late tubes stand in those places. They are screened in the next round to be planned."
        if after.batches:
            yield "They are a batch of their own, whose rounds count from that one."
        if blank := [name for name, own in setup.samples.carried.items() if not any(own[before.setup.samples.count :])]:
            yield f"Their sheet gives no {listed(blank)}, so that stays empty for them in the LIMS file."
    number, new = len(after.rounds), after.bodies("amendment")[len(before.bodies("amendment")) :]
    if after.pending and (to_do := after.to_do(number)) and any(number in body.get("rounds", ()) for body in new):
        first = (
            f", from {setup.samples.id(int(to_do.members.min()))} on"
            if to_do.transfers and not after.strokes_of(number)
            else ""
        )
        yield (
            f"The fresh worklists hold {to_do.transfers:,} of the round's {after.issued[-1].transfers:,} "
            f"transfers{first}."
        )
    if any("repipetted" in body and unread(after.issued[body["rounds"][0] - 1]).any() for body in new):
        yield (
            "The new plate is taken to hold just what the worklist says. What went wrong in the old one no "
            "longer counts."
        )
    if any("repeat" in body for body in new):
        yield "Those pools are issued as a new round, with a label of its own, as soon as no other round waits."
        if most := setup.protocol.pooling.max_rounds:
            yield f"That counts among each sample's {counted(most, 'round')}. Those with none left are not repeated."
    yield from _of_the_marks(before, after, new)
    yield from _of_the_pools(before, after)


def _of_the_marks(before: Record, after: Record, amendments: list[Body]) -> Iterator[str]:
    """Where an amendment says otherwise than the record of what was pipetted."""
    number, ids = len(after.rounds), after.setup.samples.ids
    if not after.layouts or not before.pending:
        return
    was, wanted = before.progress_of(number).done, before.to_pipette(number)
    was = was.keeping(was.is_among(wanted))
    if any("pipetted" in body for body in amendments):
        if len(undone := np.unique(was.minus(after.progress_of(number).done).members)):
            yield f"{listed(ids(undone.tolist()))} had been recorded as pipetted, and now no longer."
    elif not any("in_pools" in body for body in amendments) and len(
        gone := np.setdiff1d(
            np.intersect1d(was.minus(after.to_pipette(number)).members, after.setup.dropped), before.setup.dropped
        )
    ):
        yield (
            f"But {listed(ids(gone.tolist()))} had been recorded as pipetted. If it is in its pools, drop it again "
            "with --in-pools."
        )


def _of_the_pools(before: Record, after: Record) -> Iterator[str]:
    setup, volumes = after.setup, after.setup.files_lab and after.setup.files_lab.volumes
    dropped = np.setdiff1d(setup.dropped, before.setup.dropped)
    for old, new, issued in zip(before.rounds, after.rounds, after.issued, strict=True):
        sizes = new.pools.sizes()
        shrunk = np.flatnonzero(sizes < old.pools.sizes()).tolist()
        if left := [new.pool_id(at) for at in shrunk if np.isin(dropped, old.pools.listed()[at]).any()]:
            yield f"That takes it out of {listed(left, 12)}. If it did get into one, amend that pool (--with)."
        if volumes and volumes.min_pool:
            filled = {at: sizes[at] * volumes.transfer_into(len(issued.pools.listed()[at])) for at in shrunk}
            if short := [new.pool_id(at) for at in shrunk if unread(new)[at] and filled[at] < volumes.min_pool - SLACK]:
                yield f"Less than `min_pool` is now in {listed(short)}. If it cannot be tested, say so with --spoilt."
    if volumes:
        spare = setup.volumes() - volumes.dead - sum(drawn_by(r, volumes) for r in after.rounds)
        if len(dry := np.setdiff1d(np.flatnonzero(spare < -SLACK), setup.dropped)):
            yield f"By the stated volumes, that overdraws {listed(setup.samples.ids(dry))}. Look at those tubes."
