"""The build of the site fails on each kind of fault. `make docs` builds the real manual."""

import re
from pathlib import Path

import pytest
from support import ROOT, write

pytestmark = pytest.mark.slow


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Return a function that builds a manual of one page, with the real settings, and returns its faults."""
    monkeypatch.syspath_prepend(ROOT / "docs")
    monkeypatch.chdir(tmp_path)
    import build_site

    def built(text, listed=("index.md", "how-to/page.md")):
        settings = (ROOT / "zensical.toml").read_text(encoding="utf-8")
        write("zensical.toml", re.sub(r"^nav = \[.*?^\]", f"nav = {list(listed)}", settings, flags=re.S | re.M))
        write("README.md", "# Home\n\n## Install\n\nSee [the page](docs/how-to/page.md) and [the licence](LICENSE).\n")
        write("LICENSE", "MIT")
        write("docs/site.css", "")
        write("docs/how-to/page.md", f"# Page\n\n{text}\n")
        return "\n".join(build_site.build(tmp_path.resolve()))

    return built


def test_a_sound_manual_builds(build):
    assert not build("[Install](../../README.md#install) `${a}` $a_i < b_i$\n\n$$\n\\frac{1}{T}\n$$")
    page, home = (Path("site", name).read_text(encoding="utf-8") for name in ("how-to/page.html", "index.html"))
    assert "<msub><mi>a</mi><mi>i</mi></msub><mo>&lt;</mo>" in page and '<math display="block"><mfrac>' in page
    assert 'href="../index.html#install"' in page
    assert "and the licence." in home


@pytest.mark.parametrize("target", ["lost.md", "#lost", "../../README.md#lost", "../../examples/lost.csv"])
def test_a_broken_link_or_anchor_fails(build, target):
    assert "lost" in build(f"[a link]({target})")


def test_the_faults_that_zensical_lets_pass_fail_too(build):
    text = "$\\nonsense x$ and $\\frac{a}{b$\n\n$ y $\n\n![a](lost.png) ![b](https://example.invalid/b.png)"
    faults = build(text, listed=["index.md", "gone.md"])
    for expected in (
        "how-to/page.md: the navigation in zensical.toml must list it once",
        "gone.md: the navigation in zensical.toml lists it",
        "\\nonsense x does not parse",
        "\\frac{a}{b does not parse",
        "$ y $",
        "it loads lost.png",
        "it loads https://example.invalid/b.png",
    ):
        assert expected in faults
