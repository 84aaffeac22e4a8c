"""Stands in for the analysis of a cohort's record. A recording's text says what it does."""

import errno
import os
import sys
import time

running = []


def analyse(job):
    deed = job.path.read_text()
    figures = {"beats": len(deed), "message": ""}
    if deed == "crash":
        os._exit(1)
    if deed == "fail":
        raise ZeroDivisionError(f"in {job.path.name}")
    if deed == "fill the disk":
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    if deed == "tell the cache":
        figures["message"] = sys.modules["jax"].config.values["jax_compilation_cache_dir"]
    if deed == "count company":
        running.append(job)
        time.sleep(0.05)
        figures["beats"] = len(running)
        running.remove(job)
    if deed == "linger":
        print("lingering", flush=True)
        time.sleep(600)
    return figures, {"beats.csv": lambda path: path.write_text(deed)}


def main():
    from cardiozoo import cli
    from cardiozoo.cohort import records

    records.analyse = analyse
    cli.main()


def write_cohort(folder, deeds):
    for name, deed in deeds.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(deed)
    return folder
