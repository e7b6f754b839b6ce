"""Run the benchmarks: `python -m bench [NAME...]`, or all of them with no name."""

import argparse
import ast
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

FOLDER = Path(__file__).parent
DEVICES = "import jax; print(jax.device_count(), 'x', jax.devices()[0].device_kind)"


def find_benchmarks() -> dict[str, tuple[str, str]]:
    """By name, each module here or one folder down that defines `main`, and its summary.

    None is imported.
    """
    found = {}
    for path in sorted([*FOLDER.glob("[!_]*.py"), *FOLDER.glob("[!_.]*/[!_]*.py")]):
        source = ast.parse(path.read_text(encoding="utf-8"))
        if any(isinstance(node, ast.FunctionDef) and node.name == "main" for node in source.body):
            module = ".".join(path.relative_to(FOLDER.parent).with_suffix("").parts)
            found[path.stem] = module, (ast.get_docstring(source) or "").partition("\n")[0]
    return found


def describe_machine() -> str:
    """Versions and hardware. JAX starts in a child, so that this process holds no GPU memory."""
    processor = platform.processor() or platform.machine()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        names = [line for line in cpuinfo.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    devices = subprocess.check_output([sys.executable, "-c", DEVICES], text=True).strip()
    packages = ", ".join(f"{name} {version(name)}" for name in ("posstend-jax", "jax", "numpy"))
    return (
        f"Python {platform.python_version()}, {packages}.\n"
        f"{platform.system()}, {os.cpu_count()} cores of {processor}. JAX devices: {devices}."
    )


def run() -> int:
    """Each benchmark gets a process of its own: some set JAX flags, and all want a cold cache."""
    benchmarks = find_benchmarks()
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description="Run benchmarks and print their Markdown tables.",
        epilog="\n".join(f"{name:16}{summary}" for name, (_, summary) in benchmarks.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all of those below")
    names = parser.parse_args().names or list(benchmarks)
    if unknown := [name for name in names if name not in benchmarks]:
        parser.error(f"no benchmark named {unknown[0]}; choose from {', '.join(benchmarks)}")

    print(f"# Benchmarks\n\n{describe_machine()}", flush=True)
    failed = []
    for name in names:
        module, summary = benchmarks[name]
        print(f"\n## {name}\n\n{summary}\n", flush=True)
        if subprocess.run([sys.executable, "-m", module], cwd=FOLDER.parent).returncode:
            failed.append(name)
    if failed:
        print(f"\nFailed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(run())
