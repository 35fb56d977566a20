"""Watches differential-privacy mechanisms. The names below are public; every module under this package may change."""

from typing import TYPE_CHECKING

from dpwatch.errors import DpwatchError
from dpwatch_probe.lazy import on_first_use

__all__ = ["AuditResult", "DpwatchError", "assert_no_violation", "audit", "audit_canaries"]

if TYPE_CHECKING:
    from dpwatch.auditing.api import assert_no_violation, audit
    from dpwatch.auditing.engine import AuditResult
    from dpwatch.auditing.one_run import audit_canaries
else:
    __getattr__, __dir__ = on_first_use(
        globals(),
        AuditResult="auditing.engine",
        assert_no_violation="auditing.api",
        audit="auditing.api",
        audit_canaries="auditing.one_run",
    )
