"""What every input ends as: rows, judged in one place, become events or bad rows.

It knows no file format and no store.
"""
