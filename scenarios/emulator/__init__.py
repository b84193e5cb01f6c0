"""The emulator behind `multipack emulate`: simulated packs that speak the CAN protocol over loopback.

`firmware` is one pack's controller, `inverter` is the inverter, and `rack` joins them to the plant. `hub`
carries the frames, and `clock` runs the rack in real time. docs/reference/protocols.md defines the frames,
such as Sample (which asks the packs for readings) and Sync (which applies their commands).
"""
