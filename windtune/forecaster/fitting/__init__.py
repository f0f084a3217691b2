"""From the best trials to a tested blend, and fitting that blend again to newer data.

Start with `final_fit`, which lists the jobs, or with `updating`. Both fit, calibrate and pack with
`refitting`.
"""
