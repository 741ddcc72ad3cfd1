"""Data whose rows have an order: windows, forecasts, and a test part at the end.

`table.py` reads the files of one device as one series, `windows.py` marks the rows that make
samples, and `clock.py` finds the breaks between them. A window is a view of rows, and is never
stored. The server, a device and `predict` all use this code.

A sample belongs to the row that has its label. Its window ends `horizon` rows before that.
"""
