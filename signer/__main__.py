from signer.cli import main

main(prog_name="paycycle-signer")
