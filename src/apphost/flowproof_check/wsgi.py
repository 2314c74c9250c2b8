"""Stands in for ryu.app.wsgi, which os-ken lacks, so that an application with a REST interface loads."""
from typing import Any, Callable

from . import findings


class WSGIApplication:
    def register(self, controller: type, data: object = None) -> None:
        findings.notes[f"no REST request is ever made to {controller.__name__}"] = None


class ControllerBase:
    pass


class Response:
    pass


def route(*arguments: object, **options: object) -> Callable[[Any], Any]:
    return lambda method: method
