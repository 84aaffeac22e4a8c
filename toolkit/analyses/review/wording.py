"""Findings as warnings: what was found, when, and what it does to the reading."""

from collections import defaultdict

import numpy as np
import xarray as xr

from cardiozoo.analyses.common.spans import in_words, listed, share_within
from cardiozoo.analyses.review.beats import is_usual
from cardiozoo.analyses.review.channels import channels_of, seconds_of
from cardiozoo.analyses.review.findings import (
    BY_BEAT,
    Finding,
    are_beats_told,
    clipped_spans,
    spans_of,
    without_p_waves,
)

WORDING = {  # kind: its title, and the rest of its warning
    "lost": ("Lost signal", "It is flat or missing in {channels} {when}. Check the contact."),
    "all_lost": (
        "Beats missing",
        "The signal is flat or missing {when}, so the count leaves those beats out. Check the "
        "contact.",
    ),
    "noise": (
        "Noise",
        "The usual beat barely shows in {channels} {when}. Check the lead and the marks there.",
    ),
    "interference": (
        "Noise",
        "Movement or other interference covers the beats {when}. Do not rely on their times there.",
    ),
    "no_beats": (
        "No beats",
        "None was found {when}. Look whether the heart paused, or the sensor moved or lost it. "
        "Figures from beats say nothing of that time.",
    ),
    "doubtful": (
        "Doubtful beats",
        "A beat may be false or missed {when}. Check each before using its intervals.",
    ),
    "irregular": (
        "Irregular rhythm",
        "The intervals are erratic {when}, as in atrial fibrillation or strong sinus arrhythmia. "
        "Variability, and any QTc, assume a sinus rhythm.",
    ),
    "run": ("Run of unusual beats", "Several beats in a row have another shape {when}."),
    "unusual": (
        "Many unusual beats",
        "{unusual:.0%} of the beats are early, late or of another shape. They come {when}, and the "
        "medians leave them out.",
    ),
    "no_pulse": (
        "ECG and pulse disagree",
        "No pulse in {channels} follows the beats {when}. The pulse is weak or disturbed there, or "
        "the beats are false.",
    ),
    "jumpy_transit": (
        "Unsteady transit time",
        "The time to {channels} jumps from beat to beat {when}. The pulse is disturbed there, "
        "unless the rhythm is irregular. The medians of transit time and pressure leave it out.",
    ),
    "clipped": (
        "Clipped pressure",
        "{channels} is cut off at an end of its range {when}. Its systolic or diastolic values and "
        "transit times are wrong there, and the medians leave them out. Check the gain.",
    ),
    "unlocked": ("Uncertain rate", "The rate track is only a guess {when}."),
    "rates_disagree": (
        "Beats and rate track disagree",
        "They give different rates {when}. In motion it is mostly the beats that are wrong, and "
        "with them the variability. Look at the signal.",
    ),
}
_MOST_APART = 3  # warnings of one kind; with more, its channels are told together


def as_warnings(findings: list[Finding], result: xr.DataTree) -> list[str]:
    seconds, usual, warnings = seconds_of(result), is_usual(result["beats"].dataset), []
    findings = _without_shared_gaps(findings, result)
    for kind, (title, text) in WORDING.items():
        own, channels = [each for each in findings if each.kind == kind], defaultdict(list)
        for each in own:
            channels[listed(each.spans, seconds, kind not in BY_BEAT)].append(each.channel)
        if len(channels) > _MOST_APART:
            when = listed(np.concatenate([each.spans for each in own]), seconds)
            named = {when: f"one or more of {in_words([each.channel for each in own])}"}
        else:
            named = {when: in_words(names) for when, names in channels.items()}
        share = (~usual).sum() / max(len(usual), 1)
        warnings += [
            f"{title}. {text.format(channels=names, when=when, unusual=share)}"
            for when, names in named.items()
        ]
    return warnings


def _without_shared_gaps(findings: list[Finding], result: xr.DataTree) -> list[Finding]:
    """A gap in all the main channels is told once, not again for each."""
    main = [own.name for own in channels_of(result) if own.kind == result.attrs["kind"]]
    shared = spans_of(findings, "all_lost")
    kept = (
        own._replace(spans=own.spans[share_within(own.spans, shared) < 0.9])
        if own.kind == "lost" and own.channel in main
        else own
        for own in findings
    )
    return [own for own in kept if len(own.spans)]


def notes_on(result: xr.DataTree, findings: list[Finding]) -> list[str]:
    beats, notes = result["beats"].dataset, []
    if beats.sizes["beat"] and "normal_prob" not in beats:
        notes.append(
            "This result is from an earlier release, which did not judge the beats' kinds or the "
            "rhythm, so every beat counts as usual. Analyse the recording again for those."
        )
    if beats.sizes["beat"] and not are_beats_told(result, findings):
        notes.append(
            "No variability, typical beat or rate from the beats: they are in doubt for half of "
            "the time or more."
        )
    if len(spans := without_p_waves(result, findings)):
        notes.append(
            f"No PR {listed(spans, seconds_of(result))}: no steady P wave was found. It is faint, "
            "or the rhythm is not sinus."
        )
    if "ptt" in beats and "ptt" not in result["figures"].dataset["figure"]:
        notes.append(
            "No median transit time: under half of the usual beats have a steady one. The beat "
            "table has each beat's."
        )
    warned = [own.channel for own in findings if own.kind == "clipped"]
    clipped = {own.name: clipped_spans(result, own) for own in channels_of(result)}
    if names := [name for name, own in clipped.items() if len(own) and name not in warned]:
        when = listed(np.vstack([clipped[name] for name in names]), seconds_of(result))
        notes.append(
            f"The tallest waves are cut off in {in_words(names)} {when}, so their heights are too "
            "small."
        )
    return notes
