"""Run the paper's experiments. Each is a preset, so none needs code of its own."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nenkf_dask import presets
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.experiment import Experiment
from nenkf_dask.session import Session
from nenkf_dask.store.metadata import stored_edition
from nenkf_dask.store.planning import plan_of
from nenkf_dask.store.reading import open_store
from nenkf_dask.studies.lattice import Steps, lattice_around
from nenkf_dask.studies.offline import OfflineFit
from nenkf_dask.studies.paper_tables import comparison_tables
from nenkf_dask.studies.search import Search
from nenkf_dask.views.answer import TextTable
from nenkf_dask.views.contents import contents_of
from nenkf_dask.views.report import require_replaceable, write_page
from nenkf_dask.views.report.page import Section, page_html

_QUICK = {"cycles": 100, "spinup": 40, "repeats": 2, "truth.spinup_time": 10.0}
_SEARCH_CYCLES = 2500  # The paper scores a grid point over so many.
_CITATION = (
    "Scheffler, Ruiz and Pulido, Inference of stochastic parameterizations for model error treatment using "
    "nested ensemble Kalman filters, arXiv 1807.10858."
)


@dataclass(frozen=True)
class Offline:
    """An offline fit: the name of its store, and the two-scale model's settings."""

    name: str
    settings: dict[str, Any] = field(default_factory=dict)

    def request(self, quick: bool) -> OfflineFit:
        if quick:
            return OfflineFit(50.0, self.settings | {"truth.spinup_time": 10.0})
        return OfflineFit(10_000.0, self.settings)


@dataclass(frozen=True)
class Part:
    """One section of the report: presets, and the search around the first one's estimate."""

    title: str
    text: str
    presets: tuple[str, ...]
    step: Steps | None = None  # of the search, or None if the part has no search
    quick_step: Steps = 0.5  # the same for --quick
    quick: dict[str, dict[str, Any]] = field(default_factory=dict)  # more settings for --quick, by preset
    offline: Offline | None = None

    @property
    def search(self) -> str:
        """The search's store is named after the estimate's."""
        return self.presets[0].replace("estimate", "refine")


_FEW_SIGMAS = {"grid.noise.sigma": [1.25, 1.75, 2.25, 2.75, 3.25]}
_COARSE_COVARIANCES = {"noise.covariances[0]": 2.0, "noise.covariances[1]": 1.0}
_SPLIT_STEPS = {"model.dt": 0.005, "model.fast_dt": 0.001, "model.fast_steps": 4}  # as in the split presets
PARTS = (
    Part(
        "Case I: isotropic noise",
        "The paper's figures 2 and 3. The truth has sigma = 2.",
        ("case1-estimate", "case1-grid"),
        step=0.025,
        quick={"case1-grid": _FEW_SIGMAS},
    ),
    Part(
        "Case II: exponential correlations",
        "The paper's figures 4 and 5, with the full and the diagonal R*. The truth has sigma = 2 and rho = 0.3.",
        ("case2-estimate", "case2-estimate-diagonal", "case2-grid"),
        step=(0.05, 0.02),
        quick={"case2-grid": _FEW_SIGMAS | {"grid.noise.rho": [0.15, 0.3, 0.6]}},
    ),
    Part(
        "Case IV: a sigma for each variable",
        "The paper's figure 6 and its table. Variables 0 and 3 have sigma = 2.5 in the truth, and the others 1.5.",
        ("case4-estimate", "case4-filters"),
    ),
    Part(
        "Two-scale I: isotropic noise, coupled truth",
        "The paper's figure 7. The truth takes coupled steps of 0.001, as the paper prints it.",
        ("two-scale1-estimate", "two-scale1-grid"),
        step=0.025,
        quick={"two-scale1-grid": _FEW_SIGMAS},
    ),
    Part(
        "Two-scale I: isotropic noise, split truth",
        "Figure 7 again. The truth takes split steps: one slow step of 0.005, then four fast steps of 0.001.",
        ("two-scale1-split-estimate", "two-scale1-split-grid"),
        step=0.025,
        quick={"two-scale1-split-grid": _FEW_SIGMAS},
    ),
    Part(
        "Two-scale III: homogeneous noise, coupled truth",
        "The paper's figures 8 and 9: the offline fit, the estimates, and the search in five dimensions.",
        ("two-scale3-estimate",),
        step=0.125,
        quick_step=_COARSE_COVARIANCES,
        offline=Offline("offline"),
    ),
    Part(
        "Two-scale III: homogeneous noise, split truth",
        "Figures 8 and 9 again, with the truth that takes split steps.",
        ("two-scale3-split-estimate",),
        step=0.125,
        quick_step=_COARSE_COVARIANCES,
        offline=Offline("offline-split", _SPLIT_STEPS),
    ),
)


def reproduce(session: Session, folder: Path, quick: bool) -> list[TextTable]:
    """Fill ``folder`` with the stores that it lacks, write its ``report.html``, and return the comparisons."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Choose another --out.")
    require_replaceable(folder / "report.html")
    stores_of_parts = [_run_part(session, part, folder, quick) for part in PARTS]
    tables = comparison_tables({store.stem: open_store(store) for stores in stores_of_parts for store in stores})
    text = _CITATION
    if quick:
        text += "\n\nThis is the --quick version. Its runs are far too short to agree with the paper."
    sections = [Section("The paper beside this run", [], text, tables)]
    for part, stores in zip(PARTS, stores_of_parts, strict=True):
        sections.append(Section(part.title, contents_of(stores), part.text))
    write_page(page_html(sections, "The paper, reproduced"), folder / "report.html")
    return tables


def _run_part(session: Session, part: Part, folder: Path, quick: bool) -> list[Path]:
    """Run a part's presets, its search and its offline fit, and return their stores."""
    stores = []
    for name in part.presets:
        settings = (_QUICK | part.quick.get(name, {})) if quick else {}
        experiment = Experiment.load(presets.files_of(name)[0], settings)
        store = folder / f"{name}.zarr"
        session.run(plan_of(experiment, edition=stored_edition(store)), store)
        stores.append(store)
    if part.step:
        step = part.quick_step if quick else part.step
        lattice = lattice_around(stores[0], step, {} if quick else {"cycles": _SEARCH_CYCLES})
        store = folder / f"{part.search}.zarr"
        Search(session, lattice, store).run()
        stores.append(store)
    if part.offline:
        session.terminal.say("The offline fit runs in this process.")
        store = folder / f"{part.offline.name}.zarr"
        part.offline.request(quick).fill_store(store)
        stores.insert(0, store)  # The report shows it first.
    return stores
