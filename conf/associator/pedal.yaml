name: pedal
