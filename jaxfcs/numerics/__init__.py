"""Linear algebra, compensated arithmetic, series and tracing. No physics lives here."""
