"""cibuildwheel reads the settings of each platform, as it does before it builds there."""

import re
from dataclasses import replace
from pathlib import Path

import pytest
from cibuildwheel.options import CommandLineArguments, compute_options
from cibuildwheel.platforms import ALL_PLATFORM_MODULES

ROOT = Path(__file__).parents[1]
WORKFLOW = ROOT / ".github" / "workflows" / "wheels.yml"
BUILDS = {
    "cp311-manylinux_x86_64": ("linux", "x86_64", "auditwheel"),
    "cp311-manylinux_aarch64": ("linux", "aarch64", "auditwheel"),
    "cp311-macosx_arm64": ("macos", "arm64", "delocate"),
    "cp311-win_amd64": ("windows", "AMD64", "delvewheel"),
}


def options_of(build):
    platform, architecture, _ = BUILDS[build]
    arguments = replace(CommandLineArguments.defaults(), package_dir=ROOT, archs=architecture)
    return compute_options(platform, arguments, env={})


def environment_of(build):
    def homebrew(command, _):
        assert command == ["brew", "--prefix", "libomp"]
        return "/brew/libomp\n"

    return options_of(build).build_options(build).environment.as_dictionary({}, homebrew)


@pytest.mark.parametrize("build", BUILDS)
def test_a_platform_gets_one_wheel(build):
    chosen = options_of(build).globals
    platform = ALL_PLATFORM_MODULES[BUILDS[build][0]]
    found = platform.get_python_configurations(chosen.build_selector, chosen.architectures)
    assert [configuration.identifier for configuration in found] == [build]


@pytest.mark.parametrize("build", BUILDS)
def test_a_wheel_needs_openmp_bundles_it_and_is_tested(build):
    options = options_of(build).build_options(build)
    assert environment_of(build)["CDMAFS_REQUIRE_OPENMP"] == "1"
    assert options.repair_command.startswith(BUILDS[build][2])
    assert options.test_command.startswith("pytest")
    assert "tests" in options.test_sources
    assert all((ROOT / source).exists() for source in options.test_sources)


def test_macos_finds_homebrews_openmp():
    environment = environment_of("cp311-macosx_arm64")
    assert environment["CPPFLAGS"] == "-I/brew/libomp/include"
    assert environment["LDFLAGS"] == "-L/brew/libomp/lib"


@pytest.mark.skipif(not WORKFLOW.exists(), reason="needs a checkout")
def test_the_workflow_builds_each_wheel_and_on_the_macos_that_it_targets():
    jobs = re.findall(r"runner: (\S+), build: (\S+)", WORKFLOW.read_text("utf-8"))
    runners = {build: runner for runner, build in jobs}
    assert runners.keys() == BUILDS.keys()
    target = environment_of("cp311-macosx_arm64")["MACOSX_DEPLOYMENT_TARGET"]
    assert runners["cp311-macosx_arm64"] == f"macos-{target.removesuffix('.0')}"
