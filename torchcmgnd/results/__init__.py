"""What every kind of fit offers: figures, tables, reports, rankings and saving."""
