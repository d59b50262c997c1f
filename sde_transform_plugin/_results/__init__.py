"""The results that the user is shown: the report on a treatment, and the convergence study.

``stored`` keeps the pickles of earlier releases readable.
"""
