"""The parts of the desk that show the patient: vital signs, the arrest questions and CPR."""
