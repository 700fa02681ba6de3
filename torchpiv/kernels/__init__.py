"""Fused CPU twins of the hot operators. Private; nothing else imports numba.

Callers import a module of this package only when they are about to run it, so that other devices
and backends never load numba. Each function names the torch definition that tests hold it equal to.
"""
