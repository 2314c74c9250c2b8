"""What is installed does the main job, away from the checkout."""
import shutil

import pytest

from rig import lab, monitor
from rig.base import ROOT, run


@pytest.fixture(scope="module")
def usr(tmp_path_factory):
    """The two Debian packages, unpacked."""
    folder = tmp_path_factory.mktemp("deb")
    run("cpack", "--config", ROOT / "build" / "CPackConfig.cmake", "-B", folder)
    for package in folder.glob("*.deb"):
        run("dpkg-deb", "--extract", package, folder / "root")
    return folder / "root" / "usr"


def test_the_packages_hold_a_working_product(usr, testbed, monkeypatch, tmp_path):
    program = usr / "bin" / "flowproof"
    for module in lab, monitor:
        monkeypatch.setattr(module, "FLOWPROOF", program)
    bed = testbed("linear,3", monitor=["--http", 0])
    bed.lab.do("lose", "s2", "priority=100,ip,nw_dst=10.0.0.3")
    assert bed.monitor.expect("fault")["kind"] == "missing"
    assert "<title>flowproof</title>" in bed.monitor.get("/")

    assert "is good" in run(program, "config", "check", usr.parent / "etc" / "flowproof" / "flowproof.yaml")
    manual = run("zcat", usr / "share" / "man" / "man1" / "flowproof.1.gz")
    assert r"\-\-state\-dir" in manual and ".SS flowproof check" in manual and ".SS flowproof lab up" in manual
    completion = usr / "share" / "bash-completion" / "completions" / "flowproof"
    for words, wanted in [("mon", "monitor"), ("lab spl", "splice"), ("monitor --rate 5 --state", "--state-dir")]:
        script = f"COMP_WORDS=({program} {words}); COMP_CWORD={len(words.split())}; _flowproof; echo ${{COMPREPLY[*]}}"
        assert run("bash", "-c", f"source {completion}; {script}") == wanted + "\n"
    unit = usr / "lib" / "systemd" / "system" / "flowproof.service"
    assert "ExecStart=/usr/bin/flowproof monitor" in unit.read_text()
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
    assert "is good" in run(program, "config", "check", usr.parent / "etc" / "flowproof" / "local.yaml")
    assert "ExecStart=/usr/bin/flowproof monitor --local" in unit.with_name("flowproof-local.service").read_text()

    shutil.copytree(usr / "share" / "doc" / "flowproof" / "examples" / "library", tmp_path / "source")
    run("cmake", "-S", tmp_path / "source", "-B", tmp_path / "build", f"-DCMAKE_PREFIX_PATH={usr}")
    run("cmake", "--build", tmp_path / "build")
    assert "nw_dst=10.0.0.7" in (said := run(tmp_path / "build" / "controller")) and said.endswith("leaves at port 2\n")
