"""A fitted model as tables, figures and an HTML page.

tables    the posterior's summaries as data frames, and CSV files
held_out  the predictions of rows that the fit has not seen, and their scores
drawing   the figures, which `plots` draws too
page      the report, which fills in the template `report.html`
"""
