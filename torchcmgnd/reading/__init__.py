"""Files of prices and returns as they come from vendors and spreadsheets.

A file passes through these modules in turn: `sources` gives its bytes, `sheets` its cells,
`outline` and `headers` find a table and its names, `layout` chooses the columns (`bars` and `codes`
know some by their behaviour), `blocks` gives each its column of dates, `dates`, `dating` and
`numbers` read them, `adjustment` applies the vendor's codes and factors, `panel` lays the values
out by date and series, and `doubts` questions the result.
`table` does this for one file, and `reading` for the user.
"""
