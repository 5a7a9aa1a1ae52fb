"""Named sets of the `[fabric]` keys. `docs/presets.md` gives their sources and their errors."""

from typing import Any

# Colder than its experiments, the laboratory's migration rate would turn negative.
_HELD = "max(T, -30)"
PRESETS: dict[str, dict[str, Any]] = {
    "ice-cores": {
        "iota": 1.4,
        "diffusivity": "0.074 * d",
        "migration_rate": "2.2 * d * exp(0.061 * (T + 20))",
        "a2": [0.3, 0.3, 0.4],
    },
    # Richards, Pegler, Piazolo and Harlen (2021), EPSL 556, 116718, in our convention.
    "laboratory": {
        "iota": f"1.95268 + 0.0259733 * {_HELD}",
        "diffusivity": f"(0.412448 + 0.00251776 * {_HELD}) * d",
        "migration_rate": f"(12.17066 + 0.351825 * {_HELD}) * d",
    },
}
