"""Ding et al. 2020: ADMM, a U-Net and plug-and-play for MRI."""

from recon_kit.papers.ding2020.experiments import FINISHED, METHODS, cases, ding_scan, snr, summary

__all__ = ["FINISHED", "METHODS", "cases", "ding_scan", "snr", "summary"]
