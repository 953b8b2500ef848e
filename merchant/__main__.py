from merchant.cli import main

main(prog_name="paycycle-merchant")
