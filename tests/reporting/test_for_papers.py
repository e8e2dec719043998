"""Vector figures and LaTeX tables."""

import shutil
import subprocess
from pathlib import Path

import pytest
from support import QUICK, ROOT, write

import popctrl
from popctrl.reporting.figures.formats import drawing_as
from popctrl.reporting.figures.plotting import render
from popctrl.reporting.tables.cells import Table
from popctrl.reporting.tables.latex import as_latex

SMALL = "horizon=4 policy=idle baselines=[] comparators=[] tensorboard=false"
AWKWARD = ["[1] a_b & 50% #1", r"*\input{x} $y^2$ ~", '<β|Λ> -- `a"\nb']
TABLE = Table("first\nline", ["name_", "x", "y"], [[text, "16.9312 ± 1.13", "-"] for text in AWKWARD], ["a\rremark"])


def test_a_vector_figure_leaves_the_png_as_it_is_and_is_the_same_each_time():
    def draw(axes):
        axes[0].plot([0, 1], label="$a^$")

    with drawing_as(["pdf", "svg"]):
        first, second = render(draw), render(draw)
    assert first == render(draw) and first.vectors == second.vectors
    assert first.vectors["pdf"].startswith(b"%PDF") and b"/Type3" not in first.vectors["pdf"]
    assert b"<svg" in first.vectors["svg"] and not render(draw).vectors


@pytest.mark.slow
def test_a_run_writes_its_format_and_report_adds_another(cli):
    cli(f"{SMALL} figure_format=pdf hydra.run.dir=run")
    cli("report run figure_format=svg")
    assert {path.name for path in Path("run/figures").glob("cost.*")} == {"cost.png", "cost.pdf", "cost.svg"}
    assert "data:image/png" in Path("run/report.html").read_text("utf-8") and Path("run/totals.tex").exists()
    assert "Choose from: png, pdf, svg" in cli("report run figure_format=eps", fails=True).err
    assert "figure_format has no effect with figures=false" in cli(f"{QUICK} figure_format=pdf").out


@pytest.mark.slow
def test_python_and_a_fit_have_the_format_too(cli):
    sir = popctrl.SIR()
    scenario, policies = popctrl.Scenario(sir, popctrl.InfectionCost(sir), 3), {"a": popctrl.ConstantPolicy(sir)}
    popctrl.Experiment(scenario, policies, [], figure_format="svg").run("made")
    popctrl.compose([*SMALL.split(), "figure_format=svg"]).run("composed")
    write("a.csv", "t,I,R\n0,0.1,0\n1,0.142,0.003\n2,0.199,0.007\n3,0.27,0.013\n")
    cli("fit data.path=a.csv data.columns={I:I,R:R} fit.parameters=[beta] figure_format=svg hydra.run.dir=fit")
    for path in ("made/figures/cost.svg", "composed/figures/cost.svg", "fit/figures/fit.svg", "fit/parameters.tex"):
        assert Path(path).exists()


def test_report_says_when_it_cannot_draw_again(cli):
    shutil.copytree(ROOT / "tests/format_1/fit", "fit")
    assert "Repeat its command with figure_format=pdf" in cli("report fit figure_format=pdf", fails=True).err


def test_a_sweep_in_another_format_keeps_its_jobs_and_its_figures_stay_current(cli, blank_figures):
    line = f"-m {SMALL} figures=false hydra.sweep.dir=sweep"
    cli(f"{line} cost.c3=1,2")
    assert cli(f"{line} cost.c3=1,2 figure_format=pdf").out.count("skipped") == 2
    before = Path("sweep/figures/cost.c3.pdf").read_bytes()
    cli(f"{line} cost.c3=3,4")
    assert Path("sweep/figures/cost.c3.pdf").read_bytes() != before
    assert "takes one value" in cli(f"{line} figure_format=pdf,svg", fails=True).err


@pytest.mark.parametrize(
    ("cell", "latex"),
    [
        ("16.9312 ± 1.13", r"$16.9 \pm 1.1$"),
        ("-0.0442 ± 0.00712", r"$-0.0442 \pm 0.0071$"),
        ("1.0364 ± 0.0999", r"$1.04 \pm 0.10$"),
        ("54321.1234 ± 1.23e+03", r"$54300 \pm 1200$"),
        ("3.1234e-07 ± 2e-08", r"$(3.12 \pm 0.20) \times 10^{-7}$"),
        ("1.5e-05", r"$1.5 \times 10^{-5}$"),
        ("11%", r"11\%"),
    ],
)
def test_a_number_is_rounded_to_its_interval(cell, latex):
    assert f"a & {latex} \\\\" in as_latex(Table("", ["", ""], [["a", cell]]))


def test_users_text_stays_text_in_latex():
    comments, _, body = as_latex(TABLE).partition("\\begin{tabular}{lrr}")
    assert all(line.startswith("% ") for line in comments.splitlines())
    assert r"{[}1] a\_b \& 50\% \#1 &" in body and r"{*}\textbackslash{}input\{x\} \$y\textasciicircum{}2\$" in body
    assert r"\textless{}$\beta$\textbar{}$\Lambda$\textgreater{} -{}-" in body


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_latex_compiles(tmp_path):
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    write(tmp_path / "paper.tex", f"{start}\n{as_latex(TABLE)}\\end{{document}}")
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
