"""Run the verifications, and rewrite their rows in docs/verification.md.

Rows that are not run, or that lack their measurements, stay as they are.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks import references
from benchmarks.harness import ROOT, Failed, Skipped, caffe_fem, markdown_table, run_once

PAGE = ROOT / "docs" / "verification.md"
TESTS = "tests"
CASE_HEADER = ("case", "what", "source", "ranks", "our error (allowed)", "passes")
TEST_HEADER = ("what", "source", "our error", "passes")
FAILS = "**no**"


def verify_case(reference: references.Reference) -> list[str]:
    """The case's row, with the worst error over all its rank counts."""
    with tempfile.TemporaryDirectory() as scratch:
        case = references.staged(reference.path, Path(scratch))
        deviations = []
        try:
            for ranks in reference.ranks:
                results = Path(scratch, str(ranks))
                run_once(caffe_fem("run", case, "-o", results, "--no-figures", ranks=ranks))
                deviations += reference.deviations(results)
            error = references.describe_worst(deviations)
            passes = all(deviation.share <= 1 for deviation in deviations)
        except Failed as failure:
            print(failure, file=sys.stderr)
            error, passes = "the run failed", False
    ranks_run = ", ".join(map(str, reference.ranks))
    about = [f"`{case.stem}`", reference.description, reference.source, ranks_run]
    return [*about, error, "yes" if passes else FAILS]


def verify_cases(group: str, names: Sequence[str]) -> Iterator[list[str]]:
    for name, reference in references.load(group).items():
        if group in names or name in names:
            try:
                yield verify_case(reference)
            except Skipped as reason:
                print(f"Skipped {name}: {reason}", file=sys.stderr)


def verify_tests() -> list[list[str]]:
    """The rows of tests that are marked `verification` and record an `error`."""
    import pytest

    rows: dict[str, list[str]] = {}

    class Collector:
        def pytest_runtest_makereport(self, item: pytest.Item, call: pytest.CallInfo) -> None:
            if call.excinfo and call.excinfo.errisinstance(pytest.skip.Exception):
                return
            (marker,) = item.iter_markers("verification")
            what, source = marker.args
            row = rows.setdefault(what, [what, source, "", "yes"])
            if call.when == "call":
                errors = [str(text) for key, text in item.user_properties if key == "error"]
                row[2] = "; ".join(dict.fromkeys(filter(None, [*row[2].split("; "), *errors])))
            if call.excinfo:
                row[3] = FAILS

    status = pytest.main([str(ROOT / TESTS), "-q", "-m", "verification"], plugins=[Collector()])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        raise Failed("pytest could not run the verification tests")
    return [row for row in rows.values() if row[2] or row[3] == FAILS]


def merge_row(page: str, group: str, header: Sequence[str], row: Sequence[str]) -> str:
    """Put a row in the table between the group's markers, in place of one of the same name."""
    start = page.index("\n", page.index(f"<!-- {group} -->")) + 1
    end = page.index("<!-- end -->", start)
    *top, line = markdown_table(header, [row]).splitlines()
    lines = {old.split(" | ")[0]: old for old in [*page[start:end].splitlines()[2:], line]}
    table = "\n".join([*top, *(lines[name] for name in sorted(lines)), ""])
    return page[:start] + table + page[end:]


def main(arguments: Sequence[str] | None = None) -> int:
    groups = [*references.groups(), TESTS]
    cases = [name for group in references.groups() for name in references.load(group)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.verify", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(groups)}, or a case")
    parser.add_argument("--page", type=Path, default=PAGE, help="the page to rewrite")
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - {*groups, *cases}:
        parser.error(f"no such group or case: {', '.join(sorted(unknown))}")
    names = options.names or groups

    failures = 0
    for group in groups:
        if group == TESTS:
            header, rows = TEST_HEADER, iter(verify_tests() if group in names else [])
        else:
            header, rows = CASE_HEADER, verify_cases(group, names)
        for row in rows:
            failed = row[-1] == FAILS
            failures += failed
            print(f"{'FAILS' if failed else 'ok':6}{row[0].strip('`')}: {row[-2]}", flush=True)
            options.page.write_text(merge_row(options.page.read_text(), group, header, row))
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
