"""Exercises that check themselves, and the students' copies of the labs."""

from recon_kit.course.checking import check

__all__ = ["check"]
