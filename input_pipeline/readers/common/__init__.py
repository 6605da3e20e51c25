"""What the readers share: finding files, parsing them safely, and building tracks and maps."""
