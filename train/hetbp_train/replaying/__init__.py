"""`hetbp replay`: a self-contained web page that shows two policies on one scenario."""
