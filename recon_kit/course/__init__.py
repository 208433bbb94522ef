"""Exercises that check themselves, the students' copies, marking, projects and the book."""

from recon_kit.course.checking import check
from recon_kit.course.projects import project_cases, score_project

__all__ = ["check", "project_cases", "score_project"]
