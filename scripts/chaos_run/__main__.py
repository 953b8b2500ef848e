from scripts.chaos_run.cli import main

main(prog_name="scripts/chaos")
