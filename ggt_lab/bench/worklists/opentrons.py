"""A protocol for an OT-2 or a Flex. Users' text enters it only as escaped string literals."""

import ast
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from ggt_lab.base.errors import Objection
from ggt_lab.bench.plates import Transfer
from ggt_lab.bench.wells import Shape, Well, parse_well
from ggt_lab.bench.worklists.spec import SHAPE_IN_DOUBT, WorklistSpec

LABWARE = {96: "corning_96_wellplate_360ul_flat", 384: "corning_384_wellplate_112ul_flat"}
WELL_AREAS = {LABWARE[96]: math.pi * 6.86**2 / 4, LABWARE[384]: 3.63**2}  # mm², by the vendor's definitions
LAYOUTS = {6: (2, 3), 12: (3, 4), 15: (3, 5), 24: (4, 6), 48: (6, 8), 96: (8, 12), 384: (16, 24)}  # by a name's count
LOW_VOLUME_CAPACITY = 30  # µL, of the Flex's smallest pipette when it is set for less than 5


class Robot(NamedTuple):
    requirements: dict[str, str]
    pipettes: dict[int, tuple[str, str]]  # the most µL: the pipette and its tips
    source_slots: tuple[Any, ...]
    pool_slots: tuple[Any, ...]
    tip_slots: tuple[Any, ...]
    trash_slot: str | None  # None where the bin is fixed


ROBOTS = {
    "ot2": Robot(
        {"robotType": "OT-2", "apiLevel": "2.15"},
        {most: (f"p{most}_single_gen2", f"opentrons_96_tiprack_{most}ul") for most in (20, 300, 1000)},
        *((1, 2, 3, 4), (5, 6), (7, 8, 9, 10, 11), None),
    ),
    "flex": Robot(
        {"robotType": "Flex", "apiLevel": "2.16"},
        {
            most: (f"flex_1channel_{pipette}", f"opentrons_flex_96_tiprack_{most}ul")
            for most, pipette in ((50, 50), (200, 1000), (1000, 1000))
        },
        *(("D1", "D2", "D3", "C1"), ("C2", "C3"), ("B1", "B2", "B3", "A1", "A2"), "A3"),
    ),
}

PROGRAM = """

def run(protocol):
    racks = [protocol.load_labware(TIPS, slot) for slot in TIP_SLOTS]
    if TRASH_SLOT:
        protocol.load_trash_bin(TRASH_SLOT)
    pipette = protocol.load_instrument(PIPETTE, MOUNT, tip_racks=racks)
    deck = {slot: protocol.load_labware(kind, slot, label) for slot, (kind, label) in DECK.items()}
    on_deck = {slot: label for slot, (kind, label) in DECK.items()}
    tips, last = 0, None
    for at, (source, source_slot, source_well, pool, pool_slot, pool_well, volume) in enumerate(TRANSFERS):
        for plate, slot in ((source, source_slot), (pool, pool_slot)):
            if on_deck[slot] != plate:
                protocol.pause("Put plate {} in slot {}, in place of {}.".format(plate, slot, on_deck[slot]))
                on_deck[slot] = plate
        if not ONE_TIP or last != (source, source_well):
            if tips and tips % (96 * len(racks)) == 0:
                protocol.pause("Replace all tip racks with full ones, and empty the trash.")
                pipette.reset_tipracks()
            pipette.pick_up_tip()
            if PIPETTE == "flex_1channel_50":
                pipette.configure_for_volume(LEAST)
            tips, last = tips + 1, (source, source_well)
        later = []
        for row in TRANSFERS[at + 1 : at + 100] if ONE_TIP else []:
            if (row[0], row[2]) != last:
                break
            later.append(row[6])
        well, strokes = deck[pool_slot][pool_well], math.ceil(volume / CAPACITY - 1e-9)
        for _ in range(strokes):
            if pipette.current_volume < 1e-6:
                drawn = volume / strokes
                for more in later if strokes == 1 else []:
                    if drawn + more > CAPACITY:
                        break
                    drawn += more
                pipette.aspirate(drawn, deck[source_slot][source_well].bottom(TIP_HEIGHT))
            # A tip that goes back to its sample must never touch a pool.
            place = well.top() if ONE_TIP or strokes > 1 else well
            pipette.dispense(min(volume / strokes, pipette.current_volume), place)
            if pipette.current_volume < 1e-6:
                pipette.blow_out(well.top())  # clear of the pool, where bubbles would splash
        if not later:
            pipette.drop_tip()
"""


def _labware(stated: str, shape: Shape) -> str:
    return stated or (LABWARE.get(shape.size, "") if shape.is_plate else "")


def undrawable(spec: WorklistSpec) -> float:
    """What lies below the tip, where the well's shape is known."""
    return math.ceil(WELL_AREAS.get(_labware(spec.options.source_labware, spec.source), 0) * spec.options.tip_height)


def problems(spec: WorklistSpec) -> Iterator[str]:
    options = spec.options
    for side, shape, stated in (
        ("source", spec.source, options.source_labware),
        ("destination", spec.destination, options.destination_labware),
    ):
        if shape.size == 1536 or shape.positions:
            yield f"an Opentrons cannot work in a {shape}; use a plate of 96 or 384 wells, or a rack"
            return
        if not (labware := _labware(stated, shape)):
            yield f"a {shape} needs its {side}_labware; copy the load name from the labware library"
            return
        count = re.search(r"_(\d+)_(?:tuberack|wellplate|aluminumblock)", labware)
        rows, columns = LAYOUTS.get(int(count[1]) if count else 0, shape[:2])
        if (rows, columns) != shape[:2] and (side == "destination" or spec.source_is_sure):
            key = "plate" if side == "destination" else "source_plate"
            yield Objection(f"{labware} has {rows} x {columns} places, but {key} is a {shape}; correct one of them")
        elif side == "source" and not spec.source_is_sure and not (stated and Shape(rows, columns).holds(spec.reach)):
            yield Objection(SHAPE_IN_DOUBT)
    if not 1 <= spec.volume <= 1000:
        yield f"an Opentrons pipettes from 1 to 1000 µL; volumes.transfer is {spec.volume:g}"
    # The robot's own simulator lets a well overflow.
    held = re.search(r"_([0-9]+(?:\.[0-9]+)?)(ul|ml)", labware)
    if held and spec.well_capacity > float(held[1]) * (1000 if held[2] == "ml" else 1):
        yield (
            f"{labware} holds less than {spec.well_capacity:g} µL; lower volumes.well_capacity or set "
            "destination_labware"
        )


def write(spec: WorklistSpec, transfers: list[Transfer]) -> bytes:
    robot = ROBOTS[spec.options.robot]
    sources = {plate: at for at, plate in enumerate(dict.fromkeys(t.source_plate for t in transfers))}
    pools = {
        plate: at
        for at, plate in enumerate(sorted({t.destination_plate for t in transfers}, key=lambda p: (len(p), p)))
    }
    # Finish the pool plates that are on the deck, one source plate at a time, before asking for the next.
    ordered = sorted(
        transfers, key=lambda t: (pools[t.destination_plate] // len(robot.pool_slots), sources[t.source_plate])
    )
    source_kind = _labware(spec.options.source_labware, spec.source)
    pool_kind = _labware(spec.options.destination_labware, spec.destination)
    deck = {slot: (source_kind, plate) for slot, plate in zip(robot.source_slots, sources, strict=False)}
    deck |= {slot: (pool_kind, plate) for slot, plate in zip(robot.pool_slots, pools, strict=False)}
    capacity, (pipette, tips) = next(item for item in robot.pipettes.items() if spec.volume <= item[0])
    constants: dict[str, Any] = {
        "metadata": {"protocolName": f"ggt-lab pools, {next(iter(pools))}"},
        "requirements": robot.requirements,
        "PIPETTE": pipette,
        "MOUNT": spec.options.mount,
        "TIPS": tips,
        "TIP_SLOTS": robot.tip_slots[: -(-len(spec.by_tip(ordered)) // 96)],
        "ONE_TIP": spec.one_tip,
        "LEAST": spec.volume,
        "CAPACITY": LOW_VOLUME_CAPACITY if pipette == "flex_1channel_50" and spec.volume < 5 else capacity,
        "TIP_HEIGHT": spec.options.tip_height,
        "TRASH_SLOT": robot.trash_slot,
        "DECK": deck,
    }

    def place(plate: str, order: dict[str, int], slots: tuple[Any, ...], well: Well) -> tuple[str, Any, str]:
        return plate, slots[order[plate] % len(slots)], str(well)

    rows = (
        (
            *place(t.source_plate, sources, robot.source_slots, t.source_well),
            *place(t.destination_plate, pools, robot.pool_slots, t.destination_well),
            t.volume,
        )
        for t in ordered
    )
    head = "import math\n\n" + "".join(f"{name} = {value!a}\n" for name, value in constants.items())
    return (head + "TRANSFERS = [\n" + "".join(f"    {row!a},\n" for row in rows) + "]\n" + PROGRAM).encode()


def read(spec: WorklistSpec, content: bytes) -> list[Transfer]:
    lines = content.decode().split("\n")
    first = lines.index("TRANSFERS = [") + 1
    rows = (ast.literal_eval(line.strip(" ,")) for line in lines[first : lines.index("]", first)])
    nowhere = Well(-1, -1)
    return [
        Transfer(row[0], parse_well(row[2]) or nowhere, row[3], parse_well(row[5]) or nowhere, row[6]) for row in rows
    ]
