"""The robot arms that a bench file can name, each with the solids that enclose it.

An arm's dimensions and joint limits are in `gonio.geometry.arms`, under the same name. They stand
apart because the simulator reads these solids, but must work out the kinematics by itself.
"""

from typing import Literal, NamedTuple, TypeAlias

LinkName: TypeAlias = Literal["shoulder", "upper_arm", "elbow", "forearm", "wrist", "flange"]


class ArmShape(NamedTuple):
    """A box for an arm's base, and a capsule along the z axis of each link's own frame."""

    base_centre_x_mm: float
    base_size_mm: tuple[float, float, float]
    links_mm: dict[LinkName, tuple[float, ...]]  # x, y, z from, z to, radius


ARM_SHAPES = {
    # These enclose the collision meshes of ROS-Industrial's staubli_tx60_support.
    "tx60": ArmShape(
        -39.0,
        (316.0, 230.0, 186.0),
        {
            "shoulder": (0, 22, -89, -7, 145),
            "upper_arm": (0, 176, 3, 271, 98),
            "elbow": (2, 17, -38, 10, 125),
            "forearm": (-5, 0, 159, 301, 77),
            "wrist": (0, 0, 1, 26, 43),
            "flange": (0, 0, -8, -8, 22),
        },
    ),
    # These are estimates.
    "rv2aj": ArmShape(
        -20.0,
        (240.0, 200.0, 180.0),
        {
            "shoulder": (0, 0, -80, 0, 95),
            "upper_arm": (0, 0, 0, 250, 70),
            "elbow": (0, 0, 0, 0, 70),
            "forearm": (0, 0, 0, 160, 55),
            "wrist": (0, 0, 0, 25, 45),
            "flange": (0, 0, -20, -20, 22),
        },
    ),
}
