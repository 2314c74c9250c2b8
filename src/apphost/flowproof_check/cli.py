"""flowproof check: options in, a report and an exit status out."""
import argparse
import json
import logging
import os
import signal
import sys
import traceback
from typing import TextIO

from _flowproof import Error, printable

from . import arguments, diagram, findings, traces
from .limits import MAX_HANDLER_SECONDS
from .report import Printer
from .story import CONTROLLER, Json

NOTHING_FOUND, FOUND, TROUBLE = 0, 1, 2


def _complain(errors: TextIO, text: str) -> int:
    clear = "\r\x1b[K" if errors.isatty() else ""
    print(f"{clear}flowproof: {printable(' '.join(text.encode(errors='replace').decode().splitlines()))}", file=errors,
          flush=True)
    return TROUBLE


def _silence_application(verbose: bool) -> None:
    """By descriptor, so that nothing that the application does can reach the report."""
    target = os.dup(2) if verbose else os.open(os.devnull, os.O_WRONLY)
    for descriptor in (1, 2):
        os.dup2(target, descriptor)
    if verbose:
        sys.stdout = sys.stderr
        logging.basicConfig(level=logging.INFO, format="%(message)s")
    else:
        logging.disable()


def _write(path: str, text: str) -> None:
    try:
        with open(path, "w", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise Error(f"{path}: {error.strerror}") from None


def _check(options: argparse.Namespace, output: TextIO, errors: TextIO) -> int:
    saved = traces.read(options.replay, options.violation) if options.replay else None
    words = arguments.fill_in(options, saved.arguments if saved else [])
    for path in (options.save, options.diagram):
        if path and not os.access(os.path.dirname(path) or ".", os.W_OK):
            raise Error(f"{path}: its folder does not exist, or cannot be written")
    _silence_application(options.verbose)
    try:
        from .session import Session
    except ModuleNotFoundError as error:
        raise Error(f"{error}: install the packages python3-os-ken and python3-z3") from None

    def give_up(*signal_and_frame: object) -> None:
        # An exception might be caught by the very loop that does not end.
        os._exit(_complain(errors, f"{findings.user_line()}: still running after {MAX_HANDLER_SECONDS} s of processor "
                                   "time, without returning or sleeping"))
    signal.signal(signal.SIGPROF, give_up)

    session = Session(options, words)
    report: Json = session.replay(saved) if saved else session.search(errors if errors.isatty() else None)
    if options.json:
        print(json.dumps(report), file=output)
    elif saved:
        Printer(output).replay(report, options.step)
    else:
        Printer(output).search(report)
    output.flush()
    if options.save:
        _write(options.save, json.dumps(report, indent=1) + "\n")
    if options.diagram and report["violations"]:
        first, *others = (host.name for host in session.scenario.hosts)
        drawn = report["violations"][:options.violation][-1]
        _write(options.diagram, diagram.svg(drawn, [first, *session.scenario.switches, *others, CONTROLLER]))
    return FOUND if report["violations"] else NOTHING_FOUND


def main(words: list[str]) -> int:
    output, errors = (open(os.dup(descriptor), "w", encoding="utf-8") for descriptor in (1, 2))
    try:
        return _check(arguments.parser().parse_args(words), output, errors)
    except SystemExit as leaving:
        sys.stdout.flush()
        return TROUBLE if leaving.code else NOTHING_FOUND
    except (Error, findings.Unsupported, OSError) as error:
        return _complain(errors, str(error))
    except MemoryError:
        return _complain(errors, "out of memory")
    except KeyboardInterrupt:
        return _complain(errors, "interrupted")
    except Exception as error:
        if findings.user_frames(error):
            return _complain(errors, findings.explained(error))
        traceback.print_exc(file=errors)
        return _complain(errors, "this is a defect of flowproof's; the application was not checked")
