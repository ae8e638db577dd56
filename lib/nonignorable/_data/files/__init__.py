"""Reading tables as people save them. Only `read_table` is public.

`reader` holds that function, and `formats` tells it what a file is. From there the file goes one of two ways.

- Text (`delimited`, `bulk`) and workbooks (`workbook`) become a `grid` of cells. `layout` finds the table in it, and
  `values` converts each column, with `numerals` for the ways in which numbers are written.
- Other formats hold their own types. `programs` hands them to `readstat` or `r`, and `variables` makes the frame.
"""
