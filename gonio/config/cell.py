"""The cell as capsules and boxes: what the planner keeps apart and the simulator watches."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Annotated, NamedTuple, TypeAlias

from pydantic import Field

from gonio.config.arm_shapes import ARM_SHAPES, LinkName
from gonio.config.fields import NonNegative, Number, Section, Text
from gonio.config.mechanics import Goniometer, Size
from gonio.config.sample import Sample

if TYPE_CHECKING:
    from gonio.config.bench import Bench

Point: TypeAlias = tuple[float, float, float]
Length: TypeAlias = Annotated[Number, Field(ge=-1e5, le=1e5)]

# What a part is fixed to. An arm's links are 1 to 6; of stages, 1 is the lift's carriage.
FIXED, CARRIAGE, HOLDER, RING = 0, 1, 6, 7

_RAIL_PIECES, _RAIL_RADIUS_MM = 12, 40.0
_BRACKET_RADIUS_MM = 6.0
_COLUMN_MM = 150.0
_WIDEST_HEAD_MM = 100.0


class Link(Section):
    """A capsule in the link's own frame, whose origin is on its joint."""

    start_mm: tuple[Length, Length, Length]
    end_mm: tuple[Length, Length, Length]
    radius_mm: Size


class KeepOut(Section):
    """A box in the lab's frame; with `on_ring`, where it is at a ring angle of 0."""

    name: Annotated[Text, Field(min_length=1)]
    centre_mm: tuple[Length, Length, Length]
    size_mm: tuple[Size, Size, Size]
    turn_deg: Number = 0.0  # about the vertical through its centre
    on_ring: bool = False


class Cell(Section):
    """The head is what rides on the ring: the receiver, or the source for over-illumination."""

    clearance_mm: Annotated[NonNegative, Field(le=1000)] = 10.0
    links: dict[LinkName, Link] = Field(default_factory=dict)  # replace the arm's own
    holder_radius_mm: Size = 20.0
    head_radius_mm: Size | None = None  # else as wide as the least separation allows
    head_length_mm: Size = 250.0  # outwards from the aperture
    post_radius_mm: Size = 30.0  # of the arm that carries the head
    fixed_distance_mm: Size | None = None  # to the fixed instrument; else just outside the ring
    fixed_size_mm: tuple[Size, Size, Size] = (400.0, 300.0, 300.0)  # its table is added below
    keep_out: tuple[KeepOut, ...] = Field(default=(), max_length=100)


class Capsule(NamedTuple):
    name: str
    link: int
    start_mm: Point
    end_mm: Point
    radius_mm: float
    bears: bool = False  # the ring's arm or the stages' column stands on it


class Box(NamedTuple):
    name: str
    link: int
    centre_mm: Point
    size_mm: Point
    turn_deg: float = 0.0
    bears: bool = False


Part: TypeAlias = Capsule | Box


def face_centre_mm(goniometer: Goniometer, sample: Sample, by_edge: bool) -> Point:
    """The centre of the sample's face in the holder's frame."""
    if not goniometer.is_arm:
        return 0.0, 0.0, 0.0
    aside_mm = goniometer.edge_holder_mm + sample.size_mm[-1] / 2 if by_edge else 0.0
    return 0.0, aside_mm, goniometer.holder_mm + sample.thickness_mm


def footprint_mm(bench: "Bench") -> float:
    """The radius of the beam that defines the measured area."""
    optics = bench.optics
    return (optics.field_of_view_mm if bench.reads_radiance else optics.spot_diameter_mm) / 2


def aperture_radius_mm(bench: "Bench") -> float:
    return math.sqrt(bench.optics.aperture_area_mm2.value / math.pi)


def light_paths(bench: "Bench") -> list[Capsule]:
    """From the sample to either instrument: cones, each held by a narrow and a wide capsule."""
    fixed, riding = _instruments(bench)
    near_mm, distance_mm = footprint_mm(bench), bench.optics.distance_mm.value
    paths = []
    for name, link, length_mm, far_mm in (
        (fixed, FIXED, _fixed_distance_mm(bench), _fixed_beam_mm(bench)),
        (riding, RING, distance_mm, aperture_radius_mm(bench)),
    ):
        name, knee = f"light path of the {name}", (length_mm / 6, 0.0, 0.0)
        knee_mm = near_mm + (far_mm - near_mm) / 6
        paths.append(Capsule(name, link, (0, 0, 0), knee, max(near_mm, knee_mm)))
        paths.append(Capsule(name, link, knee, (length_mm, 0, 0), max(knee_mm, far_mm)))
    return paths


def parts(bench: "Bench", sample: Sample, by_edge: bool) -> list[Part]:
    """Everything solid, each in the frame of its link."""
    return [*_room(bench), *_arm(bench), *_holder(bench, sample, by_edge)]


def watched_pairs(solids: Sequence[Part], is_arm: bool) -> list[tuple[int, int]]:
    """The pairs that could collide, by index. Neighbouring links overlap by construction."""

    def watched(a: Part, b: Part) -> bool:
        if a.link == b.link:
            return False
        if b.link == RING:
            return not a.bears
        if a.link == FIXED:
            return not (a.bears and b.link == CARRIAGE)
        # Two links apart, only a large sample can swing into the forearm.
        return is_arm and b.link - a.link >= (2 if isinstance(b, Box) else 3)

    by_link = sorted(range(len(solids)), key=lambda index: solids[index].link)
    return [(i, j) for i, j in combinations(by_link, 2) if watched(solids[i], solids[j])]


def _instruments(bench: "Bench") -> tuple[str, str]:
    return ("detector", "source") if bench.source_on_ring else ("source", "detector")


def _fixed_beam_mm(bench: "Bench") -> float:
    """The fixed beam's radius where the head passes through it."""
    spread = math.tan(math.radians(min(bench.optics.fixed_half_angle_deg, 45.0)))
    return footprint_mm(bench) + spread * bench.optics.distance_mm.value


def _head(bench: "Bench") -> Capsule:
    cell, distance_mm = bench.cell, bench.optics.distance_mm.value
    aside_mm = distance_mm * math.sin(math.radians(min(bench.limits.min_separation_deg, 90.0)))
    widest_mm = min(aside_mm - _fixed_beam_mm(bench), _WIDEST_HEAD_MM)
    radius_mm = cell.head_radius_mm or max(widest_mm, aperture_radius_mm(bench))
    start_mm = distance_mm + radius_mm
    end_mm = max(start_mm, distance_mm + cell.head_length_mm - radius_mm)
    return Capsule(_instruments(bench)[1], RING, (start_mm, 0, 0), (end_mm, 0, 0), radius_mm)


def _fixed_distance_mm(bench: "Bench") -> float:
    cell, head = bench.cell, _head(bench)
    outside_mm = head.end_mm[0] + max(head.radius_mm, cell.post_radius_mm) + cell.clearance_mm
    return cell.fixed_distance_mm or outside_mm + 50.0


def _room(bench: "Bench") -> Iterator[Part]:
    cell, floor_mm, head = bench.cell, -bench.goniometer.height_mm, _head(bench)
    ring_mm, top_mm = (head.start_mm[0] + head.end_mm[0]) / 2, -head.radius_mm - cell.post_radius_mm
    yield head
    post = (ring_mm, 0, floor_mm + cell.post_radius_mm), (ring_mm, 0, top_mm)
    yield Capsule(f"{head.name}'s arm", RING, *post, cell.post_radius_mm)
    turns = [2 * math.pi * piece / _RAIL_PIECES for piece in range(_RAIL_PIECES)]
    rail = [(ring_mm * math.cos(turn), ring_mm * math.sin(turn), floor_mm) for turn in turns]
    for start, end in zip(rail, rail[1:] + rail[:1], strict=True):
        yield Capsule("ring", FIXED, start, end, _RAIL_RADIUS_MM, bears=True)
    width_mm = 2 * max(ring_mm, 1000.0)
    yield Box("floor", FIXED, (0, 0, floor_mm - 25), (width_mm, width_mm, 50), bears=True)
    length, width, height = cell.fixed_size_mm
    centre = (_fixed_distance_mm(bench) + length / 2, 0, (height / 2 + floor_mm) / 2)
    yield Box(_instruments(bench)[0], FIXED, centre, (length, width, height / 2 - floor_mm))
    for box in cell.keep_out:
        link = RING if box.on_ring else FIXED
        yield Box(f"keep-out box {box.name!r}", link, box.centre_mm, box.size_mm, box.turn_deg)


def _arm(bench: "Bench") -> Iterator[Part]:
    goniometer = bench.goniometer
    if not goniometer.is_arm:
        return
    x_mm, size, links = ARM_SHAPES[goniometer.kind]
    yield Box("base", FIXED, (x_mm, 0, size[2] / 2 - goniometer.height_mm), size, bears=True)
    for link, (key, (x, y, low, high, radius_mm)) in enumerate(links.items(), 1):
        name = key.replace("_", " ")
        if own := bench.cell.links.get(key):
            yield Capsule(name, link, own.start_mm, own.end_mm, own.radius_mm)
        else:
            yield Capsule(name, link, (x, y, low), (x, y, high), radius_mm)


def _holder(bench: "Bench", sample: Sample, by_edge: bool) -> Iterator[Part]:
    goniometer = bench.goniometer
    _, aside_mm, face_mm = face_centre_mm(goniometer, sample, by_edge)
    width, height, thickness = sample.size_mm[0], sample.size_mm[-1], sample.thickness_mm
    tilts = [abs(math.tan(math.radians(wedge))) for wedge in sample.wedge_deg]
    rise = (height * tilts[0] + width * tilts[1]) / 2
    centre = (0, aside_mm, face_mm + (rise - thickness) / 2)
    yield Box("sample", HOLDER, centre, (width, height, thickness + rise))
    back_mm, radius = (
        face_mm - thickness,
        min(bench.cell.holder_radius_mm, goniometer.holder_mm / 2),
    )
    if goniometer.is_arm or not by_edge:
        stem = (0, 0, back_mm - goniometer.holder_mm + radius), (0, 0, back_mm - radius)
        yield Capsule("holder", HOLDER, *stem, radius)
    if not goniometer.is_arm:
        top_mm = -radius - (width if sample.is_round else math.hypot(width, height)) / 2
        yield Capsule("column", CARRIAGE, (0, 0, top_mm), (0, 0, top_mm - _COLUMN_MM), radius)
    elif by_edge:
        grip = (0, goniometer.edge_holder_mm - _BRACKET_RADIUS_MM, back_mm)
        yield Capsule("holder", HOLDER, (0, 0, back_mm), grip, _BRACKET_RADIUS_MM)
