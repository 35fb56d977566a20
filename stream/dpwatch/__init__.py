"""Watches differential-privacy mechanisms. The names below are public; every module under this package may change."""

from dpwatch.auditing.api import assert_no_violation, audit
from dpwatch.auditing.engine import AuditResult
from dpwatch.auditing.one_run import audit_canaries
from dpwatch.errors import DpwatchError

__all__ = ["AuditResult", "DpwatchError", "assert_no_violation", "audit", "audit_canaries"]
