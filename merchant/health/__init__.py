"""Whether billing works. The route, the dashboard, `doctor`, metrics and alerts all ask here."""
