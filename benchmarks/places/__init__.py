"""Does watching a site pay? Sites are held out whole. See docs/explanation/adaptation.md."""
