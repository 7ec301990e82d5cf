name: wceds
