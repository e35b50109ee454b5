"""From pixel axes to sky axes: north up, east left."""

import numpy as np

_GENERATORS = np.array([[[1.0, 0], [0, -1]], [[0, 1], [1, 0]]])


def split_jacobian(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Write Jacobians as ``scale * turn @ stretch``.

    ``turn`` is a rotation or a reflection. ``stretch`` is symmetric with unit
    determinant, and takes pixel offsets to a frame in which the sky is undistorted.
    """
    (a, b), (c, d) = np.moveaxis(jacobian, (-2, -1), (0, 1))
    determinant = a * d - b * c
    parity = np.sign(determinant)
    cos, sin = a + parity * d, c - parity * b
    turn = np.array([[cos, -parity * sin], [sin, parity * cos]]) / np.hypot(cos, sin)
    turn = np.moveaxis(turn, (0, 1), (-2, -1))
    scale = np.sqrt(np.abs(determinant))[..., None, None]
    return turn, np.swapaxes(turn, -1, -2) @ jacobian / scale


def stretch_shear(stretch: np.ndarray) -> np.ndarray:
    """Return the ``(g1, g2)`` that a stretch applies to a circle."""
    trace = stretch[..., 0, 0] + stretch[..., 1, 1]
    return np.einsum("aij,...ij->...a", _GENERATORS, stretch) / trace[..., None]


def sky_axes(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``turn`` and ``mix``, with which ``turn @ [r | e] @ mix`` is in sky axes.

    ``jacobian`` is ``d(west, north) / d(x, y)``, of shape ``(n, 2, 2)``. Rotation and
    parity are exact. Any distortion is applied to first order, through the response.
    Rows with no usable Jacobian get zeros.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        turn, stretch = np.nan_to_num(split_jacobian(jacobian))
        distortion = np.nan_to_num(stretch_shear(stretch))
    turned = turn[:, None] @ _GENERATORS @ turn.transpose(0, 2, 1)[:, None]
    mix = np.zeros((len(turn), 3, 3))
    mix[:, :2, :2], mix[:, :2, 2], mix[:, 2, 2] = turned[:, :, 0], distortion, 1
    return turned[:, :, 0].transpose(0, 2, 1), mix
