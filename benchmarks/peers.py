"""Flow runs beside Elmer/Ice's, with both sides measured against the same references."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from benchmarks import elmer, references
from benchmarks.harness import Failed, Measurement, Row, Skipped
from benchmarks.runs import DIVIDE, Job, Run, timed_run

ISMIP = Job("experiments/ismip-a010").on(8, 8, 2)
ISMIP_NOTE = (
    "Elmer/Ice on ISMIP-HOM A: stabilised linear hexahedra, GCR with ILU0 to 1e-5, Newton to 1e-3 "
    "from a first guess. Of the settings tried, MUMPS, ILU1 and BiCGStab were slower, and the "
    "vectorised bubble element no faster. The reference is model oga1 of Pattyn et al. (2008)."
)
FABRIC_NOTE = (
    "Elmer/Ice's CAFFE: stabilised linear elements and the IBOF closure, marched to the steady "
    "state with a Stokes solve at every fifth step, as its steady iteration fails. It has "
    "no recrystallisation, so we use the `exact` model. Errors are the largest in a2, in a few "
    "cores, against our run on a much finer mesh. Ours is the coarsest mesh that is as accurate."
)
THICKNESS, SNOW = 2000.0, 0.1


@dataclass(frozen=True)
class Site:
    """A coupled case for both codes."""

    job: Job
    length: float
    cores: dict[tuple[float, ...], tuple[float, ...]]  # the depths at each place
    elmer_columns: dict[str, str]
    years: float  # until new ice has reached those depths
    reference: tuple[int, ...]  # cells
    meshes: tuple[tuple[int, ...], ...]  # ours, from coarse to fine


@dataclass(frozen=True)
class ElmerSettings:
    cells: tuple[int, ...]
    step: float
    diffusion: float  # of the fabric in space, in m^2/yr, without which it breaks down


_UPPER, _ALL = (560.0, 1060.0), (560.0, 1060.0, 1560.0)
FLOWLINE = Site(
    job=DIVIDE.using('fabric.model="exact"', "fabric.diffusivity=0"),
    length=20000.0,
    cores={(250.0,): _UPPER, (5250.0,): _ALL, (12250.0,): _ALL},
    elmer_columns={"a_xx": "fabric.1", "a_zz": "fabric.2", "a_xz": "fabric.3"},
    years=45000.0,
    reference=(320, 48),
    meshes=((20, 8), (40, 12), (60, 12), (80, 16), (100, 16), (120, 16), (160, 24)),
)
QUARTER_DOME = Site(
    job=Job("workloads/quarter-dome"),
    length=12000.0,
    # Not at the summit, which neither code resolves on a mesh of this size.
    cores={(3250.0, 1250.0): _UPPER, (4250.0, 4250.0): _UPPER},
    elmer_columns={"a_xx": "fabric.1", "a_yy": "fabric.2", "a_xy": "fabric.3", "a_xz": "fabric.5"},
    years=25000.0,
    reference=(20, 20, 12),
    meshes=((4, 4, 3), (6, 6, 4), (8, 8, 6), (10, 10, 8), (12, 12, 10)),
)


def faster(ours: Measurement, theirs: Measurement) -> tuple[float, str]:
    ratio = theirs.seconds / ours.seconds
    return ratio, f"{ratio:.2f} times as fast"


def top_speed_error(speeds: np.ndarray) -> float:
    checks = references.load("experiments")["ismip-a010"].checks
    (top,) = (check["value"] for check in checks if check["reduce"] == "max")
    return abs(speeds.max() / top - 1)


def elmer_ismip(folder: Path, cells: tuple[int, int, int], repeats: int) -> Measurement:
    def place(u: float, v: float, w: float) -> tuple[float, float, float]:
        thickness = 1000 - 500 * np.sin(2 * np.pi * u) * np.sin(2 * np.pi * v)
        return 1e4 * u, 1e4 * v, -1e4 * u * np.tan(np.radians(0.5)) - (1 - w) * thickness

    elmer.write_mesh(folder / "mesh", cells, place)
    time = elmer.run("ismip-hom-a", folder, repeats)
    surface = elmer.read_fields(folder)["velocity"][cells[2] :: cells[2] + 1, 0]
    size = " x ".join(map(str, cells))
    return time.with_error(f"top speed off by {top_speed_error(surface):.2%}, {size} cells")


def ismip_hom(folder: Path) -> Iterator[Row]:
    run = timed_run(ISMIP, repeats=3)
    error = top_speed_error(references.read_table(run.results / "surface.csv")["vx"])
    ours = run.time.with_error(f"top speed off by {error:.2%}, {ISMIP.size} cells")
    work, target = "ISMIP-HOM A at 10 km", "5 times as fast, error under 0.25 %"
    try:
        rough = elmer_ismip(folder / "rough", (16, 16, 10), repeats=3)
    except Skipped:
        yield Row(work, ours, target=target)
        raise
    ratio, result = faster(ours, rough)
    met = run.converged and ratio >= 5 and error < 0.0025
    yield Row(f"{work}, Elmer/Ice within 1 %", ours, rough, result, target, met, ISMIP_NOTE)
    fine = elmer_ismip(folder / "fine", (32, 32, 20), repeats=1)
    yield Row("the same, Elmer/Ice on a finer mesh", ours, fine, faster(ours, fine)[1])


def our_a2(site: Site, run: Run) -> np.ndarray:
    if not run.converged:
        raise Failed(f"our run of {site.job.case} did not converge")
    found = []
    for place, depths in site.cores.items():
        core = references.table_for({"core": list(place)}, run.results)
        found += [np.interp(depths, core["depth"], core[name]) for name in site.elmer_columns]
    return np.concatenate(found)


def elmer_a2(
    site: Site, settings: ElmerSettings, folder: Path, ranks: int
) -> tuple[Measurement, np.ndarray]:
    *plan, layers = cells = settings.cells
    sizes = [*[site.length] * len(plan), THICKNESS]
    elmer.write_mesh(folder / "mesh", cells, lambda *shares: np.multiply(shares, sizes).tolist())
    profile = 1 - np.linspace(0, 1, layers + 1) ** 4
    mean_speed = SNOW * site.length / THICKNESS / len(plan)
    time = elmer.run(
        *(Path(site.job.case).name, folder, 1, ranks),
        outflow=mean_speed / np.mean((profile[1:] + profile[:-1]) / 2),
        step=settings.step,
        steps=round(site.years / settings.step),
        diffusion=settings.diffusion,
    )
    fields = elmer.read_fields(folder)
    nodes = np.rint(fields["coordinates"][:, : len(cells)] / sizes * cells).astype(int)
    values = np.empty((*np.add(cells, 1), len(site.elmer_columns)))
    values[*nodes.T] = np.transpose([fields[name] for name in site.elmer_columns.values()])
    axes = [np.linspace(0, size, count + 1) for size, count in zip(sizes, cells, strict=True)]
    at = RegularGridInterpolator(axes, values)
    cores = ([(*place, THICKNESS - d) for d in depths] for place, depths in site.cores.items())
    return time, np.concatenate([at(points).T.ravel() for points in cores])


def at_equal_error(site: Site, settings: ElmerSettings, folder: Path, ranks: int = 1) -> Row:
    elmer.find_solver()
    reference = our_a2(site, timed_run(site.job.on(*site.reference)))

    def labelled(time: Measurement, a2: np.ndarray, cells: Sequence[int]) -> Measurement:
        error = abs(a2 - reference).max()
        return time.with_error(f"a2 off by {error:.2g}, {' x '.join(map(str, cells))} cells")

    time, theirs = elmer_a2(site, settings, folder, ranks)
    for cells in site.meshes:
        run = timed_run(site.job.on(*cells), ranks, repeats=2)
        if abs((ours := our_a2(site, run)) - reference).max() <= abs(theirs - reference).max():
            break
    sides = labelled(run.time, ours, cells), labelled(time, theirs, settings.cells)
    work = f"`{Path(site.job.case).name}` without recrystallisation, on {ranks} rank(s)"
    return Row(work, *sides, faster(*sides)[1], note=FABRIC_NOTE)


def divide(folder: Path) -> Iterator[Row]:
    # With a diffusion of 0.25 or less, Elmer/Ice broke down in every run that we tried.
    for settings in ElmerSettings((80, 32), 500.0, 1.0), ElmerSettings((120, 64), 250.0, 0.4):
        yield at_equal_error(FLOWLINE, settings, folder / str(settings.cells[0]))
    finer, reference = (timed_run(FLOWLINE.job.on(*n)) for n in [(100, 16), FLOWLINE.reference])
    error = abs(our_a2(FLOWLINE, finer) - our_a2(FLOWLINE, reference)).max()
    yield Row("the same on 100 x 16 cells", finer.time.with_error(f"a2 off by {error:.2g}"))


def quarter_dome(folder: Path) -> Iterator[Row]:
    for ranks in (1, 2):
        settings = ElmerSettings((12, 12, 12), 500.0, 1.0)
        yield at_equal_error(QUARTER_DOME, settings, folder / str(ranks), ranks)
