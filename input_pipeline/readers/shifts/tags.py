"""Where and when a scene was recorded, and whether the benchmark counts that as shifted."""

from typing import Any

_VALUES = {  # In the order of their numbers, which start at 1.
    "location": ("Moscow", "Skolkovo", "Innopolis", "AnnArbor", "Modiin", "TelAviv"),
    "day_time": ("night", "morning", "afternoon", "evening"),
    "season": ("winter", "spring", "summer", "autumn"),
    "sun_phase": ("night", "twilight", "daylight"),
    "precipitation": ("none", "rain", "sleet", "snow"),
}


def scene_tags(message: Any) -> dict[str, str]:
    tags = {
        name: values[number - 1]
        for name, values in _VALUES.items()
        if 1 <= (number := getattr(message, name)) <= len(values)
    }
    location, precipitation = tags.get("location"), tags.get("precipitation", "none")
    # The official filters put sleet, and Moscow in bad weather, in neither domain.
    if location == "Moscow" and precipitation == "none":
        tags["domain"] = "in"
    elif location not in ("Moscow", None) and precipitation != "sleet":
        tags["domain"] = "shifted"
    return tags
