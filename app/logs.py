"""Logging, for the long-running commands."""

import logging


def log_to_stderr() -> None:
    logging.basicConfig(format="%(asctime)s [%(process)d] %(levelname)s %(message)s")
    for package in ("app", "services"):
        logging.getLogger(package).setLevel(logging.INFO)
