"""Billing rules: functions of records and a time, with no Flask, SQL or HTTP."""
