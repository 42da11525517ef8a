"""Deblur, destripe and inpaint: operator, prior and parameters for frames."""
