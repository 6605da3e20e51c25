"""A site with one path, on which everyone turns left at the origin."""

import numpy as np

import mfjax

SPEED_MPS, TRIP_S, APART_S = 5.0, 20.0, 4.0


def corner_m(along_m, radius_m=6.0):
    """East, a quarter circle from the origin, then north."""
    turned = np.clip(along_m / radius_m, 0, np.pi / 2)
    beyond_m = np.maximum(along_m - radius_m * np.pi / 2, 0)
    return np.minimum(along_m, 0) + 1j * radius_m * (1 - np.exp(1j * turned)) + 1j * beyond_m


def corner(until_s, since_s=0.0, rate_hz=10, every_s=1.0, tags=None):
    """Returns a part of its recording. Cyclist n sets off at 4n s, and reaches the corner in 10."""
    time_s = np.arange(round(since_s * rate_hz), round(until_s * rate_hz) + 1) / rate_hz
    numbers = np.arange(max(int((since_s - TRIP_S) / APART_S), 0), int(until_s / APART_S) + 1)
    age_s = time_s - APART_S * numbers[:, None]
    valid = (age_s >= 0) & (age_s <= TRIP_S)
    along_m = SPEED_MPS * (1 + 0.1 * np.sin(numbers)[:, None]) * (age_s - TRIP_S / 2)
    xy_m = corner_m(along_m) + (0.3 + 0.3j) * np.cos(2.0 * numbers)[:, None]
    tracks = mfjax.Tracks(
        ids=tuple(map(str, numbers)),
        classes=[mfjax.AgentClass.BICYCLE] * len(numbers),
        xy_m=np.stack([xy_m.real, xy_m.imag], axis=-1),
        heading_rad=np.clip(along_m / 6.0, 0, np.pi / 2),
        size_m=(1.8, 0.6),
        valid=valid,
    )
    is_present = np.isclose((time_s / every_s).round() * every_s, time_s) & (time_s >= since_s + 3)
    is_target = (age_s >= 3) & (age_s <= TRIP_S - 6) & is_present & (time_s <= until_s - 6)
    return mfjax.Scene(
        id=f"corner-{since_s:g}",
        time_s=time_s,
        tracks=tracks,
        targets=np.argwhere(is_target),
        tags=tags or {"recording": "corner"},
    )


def frame_of(scene, frame):
    """Returns one frame as a stream takes it."""
    tracks, seen = scene.tracks, np.flatnonzero(scene.tracks.valid[:, frame])
    x, y = tracks.xy_m[seen, frame].T
    columns = {"track_id": np.array(tracks.ids)[seen], "x": x, "y": y}
    return columns | {"heading": tracks.heading_rad[seen, frame], "type": ["bicycle"] * len(seen)}
