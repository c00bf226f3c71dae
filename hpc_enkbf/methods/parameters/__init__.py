"""States with no position, under a taper.

Each is linked by chance to every reading, and no taper damps those links. So the anomalies are
split into the part that regression on the parameters explains, which is left untapered, and the
rest, which is tapered. `forecast` keeps chance out of that regression, and `analysis` uses it.
"""
