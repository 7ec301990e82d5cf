name: pedal_published
