"""Makes the jobs of a benchmark, and finds the problems that a candidate cannot play.

Each problem has a reference job, for popctrl's policies and the offline optimum, and a job for each candidate.
They have the same seed, and so the same draws. A candidate's crash or edit leaves the reference job as it is.
"""

from collections.abc import Iterator, Sequence

from popctrl.benchmark.request import OF_A_CANDIDATE, Request
from popctrl.benchmark.suite import Group, Problem, Suite
from popctrl.config.builders.experiment import build_experiment
from popctrl.config.catalog import BUILT_IN, Catalog
from popctrl.config.hydra.single_job import compose_config
from popctrl.config.settings import Settings
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.notes import taking_notes
from popctrl.core.progress import Stage, during
from popctrl.experiments.failures import FAILURES, explain
from popctrl.storage.benchmark import PlannedProblem
from popctrl.storage.configs import Document, fingerprint
from popctrl.storage.files import slug
from popctrl.storage.summary import Origin

# `hindsight.tau` follows `policy.tau`, and a problem may refuse it even though nothing is searched.
_ALONE = ("baselines=[]", "comparators=[]", "hindsight.tau=null")
_QUIET = ("figures=false", "tensorboard=false")
# The keys in which a candidate's job may differ from the reference job.
_OF_POLICIES = (
    *OF_A_CANDIDATE,
    "policy_name",
    "baselines",
    "baseline_configs",
    "comparators",
    "hindsight",
    "replicates",
)


def is_refusal(error: BaseException | None) -> bool:
    """Return whether an error from building a policy says, on purpose, that it cannot play.

    popctrl rewords some errors of a user's code as a `PopctrlError`, such as a constructor's `TypeError`. Those are
    crashes. A `PopctrlError` that the user's own code raises in the place of another error is a refusal.
    """
    if not isinstance(error, PopctrlError):
        return False
    while isinstance(error, PopctrlError):
        error = error.__context__
    if error is None or error.__traceback__ is None:
        return True
    return not error.__traceback__.tb_frame.f_globals.get("__name__", "").startswith("popctrl.")  # where it was caught


class JobPlanner:
    """Plans a benchmark when it is made.

    Attributes:
        problems: what the report needs to know of each problem.
        jobs: the overrides of each job, by its folder's name. The candidates' come first, so that a crash shows early.
    """

    def __init__(self, suite: Suite, request: Request, config_dirs: Sequence[str]) -> None:
        self._request, self._catalog = request, Catalog.discover(config_dirs)
        self._config_dirs, self.draws = config_dirs, request.draws or suite.draws
        self._replaced = list(_replaced_files(self._catalog))
        self._of_candidates: dict[str, list[str]] = {}
        self._references: dict[str, list[str]] = {}
        self._errors: dict[str, list[str]] = {label: [] for label in request.candidates}
        self.problems: list[PlannedProblem] = []
        with during(Stage("trying the problems", len(suite.names))) as stage, taking_notes([]):  # the jobs note it all
            for title, group in suite.groups.items():
                for name, problem in group.problems.items():
                    self.problems.append(self._planned(name, problem, title, group))
                    stage.count()
        for label, errors in self._errors.items():
            if len(errors) == len(self.problems):
                raise PopctrlError("\n".join([f"{label} can play none of these problems.", *dict.fromkeys(errors)]))
        self.jobs = self._of_candidates | self._references

    def _words(self, problem: Problem, draws: int, of_policies: Sequence[str]) -> list[str]:
        typed = {word.lstrip("+").partition("=")[0] for word in self._request.shared}
        quiet = [word for word in _QUIET if word.partition("=")[0] not in typed]
        return [*of_policies, *problem.overrides.split(), f"replicates={draws}", *quiet, *self._request.shared]

    def _planned(self, name: str, problem: Problem, title: str, group: Group) -> PlannedProblem:
        first, *others = *group.policies, *problem.policies
        ours = [f"policy={first}", f"baselines=[{','.join(others)}]", "comparators=[constant,linear,open_loop]"]
        reference_words = self._words(problem, self.draws if problem.random else 1, ours)
        reference, planned = self._reference_config(reference_words), PlannedProblem(name, title, None, {}, {})
        for label, own in self._request.candidates.items():
            # A candidate may draw random numbers of its own, so it plays every draw of every problem.
            words = self._words(problem, self.draws, [*own, *_ALONE])
            origin, config = compose_config(words, self._config_dirs)
            _require_same_problem(label, config, reference)
            if (error := _error_of_building(origin, config)) is not None:
                self._errors[label].append(explain(error))
            if is_refusal(error):
                planned.refusals[label] = str(error)
            else:  # after a crash, the job meets it again, and stores its traceback
                planned.jobs[label] = _job_name(name, label, config)
                self._of_candidates[planned.jobs[label]] = words
        if planned.jobs or not self._request.candidates:
            planned.reference = _job_name(name, "reference", reference)
            self._references[planned.reference] = reference_words
        return planned

    def _reference_config(self, words: Sequence[str]) -> Document:
        """Return the config of a reference job, and refuse a plugin that changes it."""
        config = compose_config(words, self._config_dirs)[1]
        if self._replaced and config != compose_config(words, catalog=Catalog())[1]:
            raise PopctrlError(
                f"The suite uses a file of popctrl's that one of these replaces: {', '.join(self._replaced)}. "
                "That would change its problems or popctrl's policies. Give yours another name."
            )
        return config


def _job_name(problem: str, label: str, config: Document) -> str:
    """Return the name of a job's folder. It ends in the fingerprint, so only an equal job is kept."""
    return f"{slug(problem, 30)}.{slug(label, 40)}-{fingerprint(config)[:8]}"


def _replaced_files(catalog: Catalog) -> Iterator[str]:
    """Yield the config files of plugins that have the name of one of popctrl's, and so outrank it."""
    for ours in BUILT_IN.rglob("*.yaml"):
        paths = (folder / ours.relative_to(BUILT_IN) for folder in (*catalog.own, *catalog.installed))
        yield from (str(path) for path in paths if path.is_file())


def _require_same_problem(label: str, config: Document, reference: Document) -> None:
    for key in dict.fromkeys([*reference, *config]):
        if key not in _OF_POLICIES and config.get(key) != reference.get(key):
            raise SettingError(key, f"the config of {label} sets this, and so would change the suite's problems.")


def _error_of_building(origin: Origin, config: Document) -> BaseException | None:
    try:
        build_experiment(Settings.of(config), origin)
    except FAILURES as error:
        return error
    return None
