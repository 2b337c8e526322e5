"""From a file's bytes to series: everything that has to guess how a file was written.

A reader gives a `Table`. `typed` and `clean` do so directly. `delimited` and `workbook` give a `Grid` of cells, in
which `layout` or `wide` finds the table. `selection` then takes the series from it, on the time that `timeline` finds.
"""
